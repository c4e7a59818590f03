"""Checks of arguments: of shapes and types outside jit, and of values, as faults, inside."""

import numbers
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxot.core.buckets import on_host, padded
from jaxot.core.habits import lenient
from jaxot.core.status import Fault
from jaxot.core.trees import is_traced

_CENTRE_SAMPLE = 1024  # Points that fix a centre. Any point of the core would do: not tuned.


class Maybe(NamedTuple):
    """A number that may have been left out. Unlike None, it leaves the program the same."""

    value: Any
    given: Any

    @classmethod
    def of(cls, value: Any, dtype: DTypeLike) -> "Maybe":
        return cls(np.asarray(1 if value is None else value, dtype), np.bool_(value is not None))

    @classmethod
    def padded(cls, vector: Any, size: int, dtype: DTypeLike) -> "Maybe":
        """Likewise for a vector, which is padded to `size`."""
        values = np.zeros(size, dtype) if vector is None else padded(vector, size)
        return cls(values, np.bool_(vector is not None))


def is_given(option: Any) -> Any:
    """Whether an optional number is there. Only for a `Maybe` is the answer traced."""
    return option.given if isinstance(option, Maybe) else option is not None


def is_missing(option: Any) -> Any:
    return ~option.given if isinstance(option, Maybe) else option is None


def given_or(option: Any, default: Any) -> Any:
    """An optional number, or else the default."""
    if isinstance(option, Maybe):
        return jnp.where(option.given, option.value, default)
    return default if option is None else option


def shifted(option: Any, change: Array) -> Any:
    """An optional number with `change` added."""
    if isinstance(option, Maybe):
        return option._replace(value=option.value + change)
    return None if option is None else option + change


@lenient
def float_type(*arrays: Any) -> np.dtype:
    """The type in which to work on these arrays: integers and half precision are promoted."""
    dtype = jnp.result_type(*(a if hasattr(a, "dtype") else np.asarray(a) for a in arrays))
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError("complex values are not supported")
    if not jnp.issubdtype(dtype, jnp.floating):
        return jnp.result_type(float)
    return dtype if dtype.itemsize >= 4 else np.dtype(np.float32)


def as_real(name: str, value: Any) -> Any:
    """An array of real numbers, left on the host if it is there."""
    on_device = isinstance(value, Array) or is_traced(value)
    array = jnp.asarray(value) if on_device else np.asarray(value)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iub"):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def as_array(value: Any, dtype: Any) -> Any:
    """Cast on the host where the value lives there, so that wide integers do not wrap."""
    if isinstance(value, jax.Array):
        if value.dtype == dtype and not jax.typeof(value).weak_type:
            return value
        with np.errstate(over="ignore"):
            return on_host(lambda array: array.astype(dtype), value)
    if is_traced(value):
        return jnp.asarray(value, dtype)
    with np.errstate(over="ignore"):
        return np.asarray(value).astype(dtype, copy=False)


def as_vector(name: str, value: Any, size: int, dtype: Any) -> Any:
    """An optional vector with one entry for each of `size` rows or columns."""
    if value is None:
        return None
    vector = as_array(value, dtype)
    if vector.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), not {vector.shape}")
    return vector


def as_scalar(name: str, value: Any, dtype: Any) -> Any:
    """An optional number, which may be traced."""
    if value is None:
        return None
    scalar = as_array(value, dtype)
    if scalar.shape != ():
        raise ValueError(f"{name} must be a scalar, not of shape {scalar.shape}")
    return scalar


def as_count(name: str, value: Any, least: int = 0) -> Any:
    """An optional whole number, which may be traced."""
    if value is None or isinstance(value, jax.Array):
        return as_scalar(name, value, np.int32)
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return min(int(float(value)), 2**31 - 1)


def as_size(name: str, value: Any) -> int:
    """An option that sets a shape, and so cannot be traced."""
    if value is None or is_traced(value):
        raise ValueError(f"{name} must be a whole number that is not traced, not {value!r}")
    return int(as_count(name, value, 1))


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse an option that is not one of its listed values."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def positive(name: str, value: Array | Maybe | None) -> Fault:
    """The check that a number is finite and positive. One that was left out passes."""
    number = lax.stop_gradient(given_or(value, jnp.float32(1)))
    message = name + " must be positive and finite, not {:g}"
    return Fault(message, ~((number > 0) & (number < jnp.inf)), (number.astype(jnp.float32),))


def not_negative(name: str, values: Array) -> Fault:
    """The check that values are finite and not negative."""
    wrong = ~jnp.all((values >= 0) & (values < jnp.inf))
    return Fault(f"{name} must be finite and not negative", wrong)


def host_centre(points: Any, weights: Any, dtype: DTypeLike) -> np.ndarray | None:
    """What to take out of NumPy points so that their shape survives a cast to `dtype`, if narrower.

    Points of weight 0 do not count, and copies count once, since a placeholder may fill most rows.
    """
    if not isinstance(points, np.ndarray) or points.dtype.itemsize <= np.dtype(dtype).itemsize:
        return None
    finite = np.isfinite(points)
    real = np.ones(len(points), bool) if finite.all() else np.asarray(finite.all(1))
    if not is_traced(weights) and np.shape(weights) == real.shape:
        real &= np.asarray(weights) > 0
    sample = np.ascontiguousarray(points[np.flatnonzero(real)[:: real.sum() // _CENTRE_SAMPLE + 1]])
    first = np.unique(sample.view(f"V{sample.itemsize * sample.shape[1]}"), return_index=True)[1]
    return np.median(sample[first], 0) if real.any() else np.zeros(points.shape[1])
