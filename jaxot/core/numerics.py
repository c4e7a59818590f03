"""Small arithmetic that is safe at zero, and precise on every device."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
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


def saturating(value: Array, limit: Array) -> Array:
    """`limit (1 - exp(-value / limit))`, which is the value itself if the limit is +inf."""
    finite = jnp.where(limit == jnp.inf, 1, limit)
    return jnp.where(limit == jnp.inf, value, -finite * jnp.expm1(-value / limit))


def two_sum(left: Array, right: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what it lacks (Knuth)."""
    high = left + right
    part = high - left
    return high, (left - (high - part)) + (right - part)


def running_sums(terms: Array) -> tuple[Array, Array]:
    """`cumsum` to twice the type's digits: the rounded sums, and what they lack."""

    def add(left: Any, right: Any) -> tuple[Array, Array]:
        high, low = two_sum(left[0], right[0])
        return two_sum(high, low + (left[1] + right[1]))

    def run(pairs: tuple[Array, Array]) -> Any:
        start = (jnp.zeros_like(pairs[0][0]),) * 2
        return lax.scan(lambda total, pair: (add(total, pair),) * 2, start, pairs)

    blocks = in_blocks(terms, math.isqrt(len(terms)), 0).T
    totals, within = run((blocks, jnp.zeros_like(blocks)))
    before = [jnp.pad(part[:-1], (1, 0)) for part in run(totals)[1]]
    high, low = (part.T.ravel()[: len(terms)] for part in add(before, within))
    return high, low


def count_below(is_below: Callable[[Array], Array], size: int, searches: int) -> Array:
    """For each of some searches, the first position of `size` at which `is_below` ends."""

    def halve(round_: Array, count: Array) -> Array:
        tried = count + (jnp.int32(1 << size.bit_length() - 1) >> round_)
        return jnp.where((tried <= size) & is_below(jnp.minimum(tried, size) - 1), tried, count)

    rounds = jnp.int32(0), jnp.int32(size.bit_length())
    return lax.fori_loop(*rounds, halve, jnp.zeros(searches, jnp.int32))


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
