"""Checks and conversions of what the user hands to `procrustes` and `register`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxot.registration.geometry import Cloud, ratio
from jaxot.status import Fault, Faults, is_traced


def choose(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def as_count(name: str, value: Any, least: int = 1) -> int:
    """An option that must be a whole number, known outside any trace."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def as_clouds(source: ArrayLike, target: ArrayLike) -> tuple[Array, Array, Array]:
    """Both clouds in one float type, and the (2, d) offsets that were taken out of them.

    NumPy float64 that JAX is about to round to float32 is centred first, which keeps its shape.
    """
    given = [_as_array(name, value) for name, value in (("source", source), ("target", target))]
    for name, points in zip(("source", "target"), given, strict=True):
        if points.ndim != 2 or 0 in points.shape:
            raise ValueError(f"{name} must be points of shape (n, d), not {points.shape}")
    if given[0].shape[1] != given[1].shape[1]:
        raise ValueError(f"source is {given[0].shape[1]}-D but target is {given[1].shape[1]}-D")
    dtype = jnp.result_type(*given, float)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if dtype.itemsize > 4 else np.float32)
    offsets = np.zeros((2, given[0].shape[1]))
    for side, points in enumerate(given):
        if isinstance(points, np.ndarray) and points.dtype.itemsize > dtype.itemsize:
            finite = points[np.isfinite(points).all(1) & points.any(1)]
            offsets[side] = np.median(finite, 0).astype(dtype) if len(finite) else 0
            given[side] = points - offsets[side]
    return jnp.asarray(given[0], dtype), jnp.asarray(given[1], dtype), jnp.asarray(offsets, dtype)


def as_numbers(name: str, value: ArrayLike, like: Array, *shapes: tuple[int, ...]) -> Array:
    """An argument in the clouds' float type, which must have one of the `shapes`."""
    array = _as_array(name, value)
    if array.shape not in shapes:
        raise ValueError(
            f"{name} must have shape {' or '.join(map(str, shapes))}, not {array.shape}"
        )
    return jnp.asarray(array, like.dtype)


def _as_array(name: str, value: Any) -> Any:
    array = (
        jnp.asarray(value) if isinstance(value, Array) or is_traced(value) else np.asarray(value)
    )
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iub"):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def not_negative(name: str, values: Array) -> Faults:
    """The check that values are finite and not negative."""
    wrong = ~jnp.all(jnp.isfinite(values) & (values >= 0))
    return {f"{name} must be finite and not negative": Fault(wrong)}


def clean(name: str, points: Array, weights: Array) -> tuple[Cloud, Faults]:
    """A cloud that is safe to compute with whatever the values, and the checks of those."""
    live = (weights > 0) & jnp.isfinite(weights)
    broken = live & ~jnp.isfinite(points).all(1)
    faults = not_negative(f"the weights of {name}", weights) | {
        f"the weights of {name} are all 0": Fault(jnp.all(weights == 0)),
        name + " has NaN or infinity in {} of its points; remove them or give them weight 0": Fault(
            broken.any(), (broken.sum(dtype=jnp.int32),)
        ),
    }
    weights = jnp.where(live, weights, 0)
    points = jnp.where((live & ~broken)[:, None], points, 0)
    return Cloud(points, ratio(weights, weights.sum())), faults
