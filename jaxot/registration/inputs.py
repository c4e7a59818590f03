"""Checks and conversions of what the user hands to `procrustes` and `register`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxot.core.arrays import opaque
from jaxot.core.buckets import is_plain
from jaxot.core.checks import as_array, as_real, float_type, host_centre, not_negative
from jaxot.core.numerics import ratio
from jaxot.core.status import Fault, Faults
from jaxot.registration.geometry import Cloud
from jaxot.registration.transforms import Affine, ThinPlateSpline, Transform


def as_clouds(
    names: Sequence[str], clouds: Sequence[Any], weights: Sequence[Any]
) -> tuple[list[Any], Any]:
    """The clouds in one float type, and the offset that was taken out of each.

    NumPy float64 that JAX is about to round to float32 is centred first, which keeps its shape.
    The weights tell which points to leave out of that centre.
    """
    given = [*map(as_real, names, clouds)]
    for name, points in zip(names, given, strict=True):
        if points.ndim != 2 or 0 in points.shape:
            raise ValueError(
                f"{name} must have shape (n, d), not {points.shape}; use jax.vmap for batches"
            )
        if points.shape[1] != given[0].shape[1]:
            raise ValueError(
                f"{names[0]} is {given[0].shape[1]}-D but {name} is {points.shape[1]}-D"
            )
    dtype = float_type(*given)
    offsets = np.zeros((len(given), given[0].shape[1]), dtype)
    for side, points in enumerate(given):
        if (centre := host_centre(points, weights[side], dtype)) is not None:
            offsets[side] = as_array(centre, dtype)
            centred, largest = points - offsets[side].astype(np.float64), np.finfo(dtype).max
            if not -largest <= centred.min() <= centred.max() <= largest:
                centred = np.where(np.isfinite(points), centred.clip(-largest, largest), centred)
            given[side] = centred
    return [as_array(points, dtype) for points in given], offsets


def as_start(init: Any, offsets: np.ndarray) -> tuple[Transform, Array | None]:
    """`init` between the clouds without their `offsets`, and its last row if it is a matrix."""
    d, last_row = offsets.shape[1], None
    if is_plain(init):  # NumPy compiles nothing
        init = jax.device_get(init)
    if not isinstance(init, Affine | ThinPlateSpline):
        matrix = as_real("init", init)
        if matrix.shape != (d + 1, d + 1):
            raise ValueError(
                f"init must be a result, a transform or a homogeneous matrix of shape "
                f"{(d + 1, d + 1)}, not of shape {matrix.shape}"
            )
        init, last_row = Affine(matrix[:d, :d], matrix[:d, d]), matrix[d]
    linear = init.affine if isinstance(init, ThinPlateSpline) else init
    matrix, translation = as_real("init", linear.matrix), as_real("init", linear.translation)
    if matrix.shape != (d, d) or translation.shape != (d,):
        raise ValueError(f"init must be one {d}-D transform; its matrix is {matrix.shape}")
    if offsets.any():  # before rounding, which would move a start in map coordinates by decimetres
        translation = translation - offsets[1] + (matrix * offsets[0]).sum(1)
    start: Any = Affine(matrix, translation)
    if isinstance(init, ThinPlateSpline):
        controls = as_real("init", init.controls) - offsets[0]
        start = ThinPlateSpline(start, controls, init.coefficients, init.length)
    return jax.tree.map(lambda leaf: as_array(leaf, offsets.dtype), (start, last_row))


def clean(name: str, points: Array, weights: Array | None) -> tuple[Cloud, Faults]:
    """A cloud that is safe to compute with whatever the values, and the checks of those."""
    given = jnp.ones(1, points.dtype) if weights is None else weights
    live = (given > 0) & jnp.isfinite(given)
    broken = live & ~jnp.isfinite(points).all(1)
    count = broken.sum(dtype=jnp.int32)
    advice = " has NaN or infinity in {} of its points; remove them or give them weight 0"
    faults = [
        not_negative(f"the weights of {name}", given),
        Fault(f"the weights of {name} are all 0", jnp.all(given == 0)),
        Fault(name + advice, count > 0, (count,)),
    ]
    if weights is None:
        shares = opaque(jnp.full(len(points), 1 / len(points), points.dtype))
    else:
        weights = jnp.where(live, weights, 0)
        shares = ratio(weights, weights.sum())
    return Cloud(jnp.where((live & ~broken)[:, None], points, 0), shares), faults
