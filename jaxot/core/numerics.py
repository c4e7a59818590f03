"""Small arithmetic that is safe at zero, and precise on every device."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike


class ByType(NamedTuple):
    """A threshold for each float type."""

    float32: float
    float64: float

    def of(self, dtype: DTypeLike) -> float:
        return getattr(self, np.dtype(dtype).name)


def roundoff(like: Any) -> float:
    """The relative rounding error in the type of an array, a form or a kernel."""
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Any) -> float:
    """The least positive number of that type which is not flushed to 0."""
    return float(jnp.finfo(like.dtype).tiny)


def matmul(left: Array, right: Array) -> Array:
    """A matrix product at full precision on every device."""
    return jnp.matmul(left, right, precision="highest")


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, but 0, with derivative 0, where `bottom` is not positive."""
    positive = bottom > 0
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), 0)


def reciprocal(x: Array) -> Array:
    """`1 / x` where x is safely positive, and 0 elsewhere."""
    positive = x > tiny(x) ** 0.75
    return jnp.where(positive, 1 / jnp.where(positive, x, 1), 0)


def root(value: Array) -> Array:
    """The square root, but 0, with derivative 0, where the value is 0 or less."""
    return jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))


def two_sum(left: Array, right: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what it lacks (Knuth)."""
    high = left + right
    part = high - left
    return high, (left - (high - part)) + (right - part)


def summable(terms: Array) -> Array:
    """The terms, rounded to multiples of a unit so that any of their sums is exact."""
    size = jnp.abs(terms).sum()
    unit = jnp.ldexp(jnp.full_like(size, 2 * roundoff(size)), jnp.frexp(size)[1])
    unit = jnp.maximum(unit, tiny(size))
    return jnp.round(terms / unit) * unit


def in_blocks(array: Array, size: int, fill: Any = None) -> Array:
    """Split the first axis into blocks, padded with `fill` or else with the last element."""
    widths = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
    if fill is None:
        padded = jnp.pad(array, widths, mode="edge")
    else:
        padded = jnp.pad(array, widths, constant_values=fill)
    return padded.reshape(-1, size, *array.shape[1:])


def indices(size: int) -> Array:
    """`arange` in int32, whether or not 64-bit types are enabled."""
    return jnp.arange(size, dtype=jnp.int32)
