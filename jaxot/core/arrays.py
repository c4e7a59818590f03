"""Reductions, gathers and updates, written in the way that XLA compiles well on a CPU.

Gains over the plain way are in processor time, on a Xeon with JAX 0.10.2.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.core.numerics import indices, matmul
from jaxot.core.sharding import is_on_mesh
from jaxot.core.trees import State, repeat

UNROLLED_DIMENSIONS = 8  # Up to here a sum over coordinates is written out. Not tuned.
MANY_READERS = 16  # Points that must read a cloud for a copy by axis to pay. Not tuned.
IN_RANGE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}  # See `take`.
_UNROLLED = 16  # Terms of the longest sum that is written out. Not tuned.
_FOLDED_SIZE = 2048  # Constants up to this size are quick to fold. Not tuned.


def put(array: Array, index: Array, values: Any, how: str = "set") -> Array:
    """`array.at[index].set(values)`, or its "add" or "min". An index past the end is dropped.

    It gains nothing by itself, but has no scatter, and so fits `as_one_kernel`.
    """
    update: Any = {"set": lambda _, new: new, "add": jnp.add, "min": jnp.minimum}[how]
    values = jnp.broadcast_to(jnp.asarray(values, array.dtype), jnp.shape(index))

    def write(array: Array, index: Array, value: Array) -> Array:
        old = lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
        new = jnp.where(index < len(array), update(old, value), old)
        return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)

    if not jnp.ndim(index):
        return write(array, index, values)
    return lax.platform_dependent(
        cpu=lambda: lax.scan(lambda a, pair: (write(a, *pair), None), array, (index, values))[0],
        default=lambda: getattr(array.at[index], how)(values, mode="drop"),
    )


def take(vector: Array, index: Array) -> Array:
    """`vector[index]` for indices known to be in range, 1.7 times as fast for rows of three."""
    return vector.at[index].get(**IN_RANGE)


def at_once(*terms: tuple[str, Array], axis: int = -1) -> tuple[Array, ...]:
    """The "min", "max" or "add" of each of some arrays of one shape. It has no derivative.

    XLA cuts a lone reduction into a tree of scalar loops, but makes one vector loop of several.
    For 100 to 256 numbers that compiles in half the time, and runs 3 to 10 times as fast.
    """
    hows, arrays = zip(*terms, strict=True)

    def neutral(how: str, dtype: np.dtype) -> Any:
        most = np.inf if jnp.issubdtype(dtype, jnp.floating) else np.iinfo(dtype).max
        return np.asarray({"min": most, "max": -most, "add": 0}[how], dtype)

    def join(left: Any, right: Any) -> tuple[Array, ...]:
        return tuple(getattr(lax, how)(*pair) for how, *pair in zip(hows, left, right, strict=True))

    starts = tuple(neutral(how, array.dtype) for how, array in zip(hows, arrays, strict=True))
    return lax.reduce(arrays, starts, join, [axis % arrays[0].ndim])


def lowest(values: Array, axis: int = -1) -> Array:
    """The minimum along an axis, by `at_once`."""
    return lax.min(*at_once(("min", values), ("min", values), axis=axis))


def highest(values: Array) -> Array:
    """The maximum of a vector, by `at_once`."""
    return lax.max(*at_once(("max", values), ("max", values)))


def first_least(values: Array) -> tuple[Array, Array]:
    """Position and value of the minimum, by two reductions: 1.8 times as fast as argmin."""
    least = lowest(values)
    return lowest(jnp.where(values == least, indices(len(values)), len(values) - 1)), least


def next_true(flags: Array, start: Array) -> Array:
    """The first position from `start` on that holds True, or else the length.

    A CPU steps there, so that a visit to each of them takes linear time in all.
    """
    size, index = len(flags), indices(len(flags))

    def is_passed(position: Array) -> Array:
        return (position < size) & ~lax.dynamic_index_in_dim(flags, position, keepdims=False)

    return lax.platform_dependent(
        cpu=lambda: lax.while_loop(is_passed, lambda position: position + 1, start),
        default=lambda: jnp.where(flags & (index >= start), index, size).min(),
    )


def first_max(values: Array) -> Array:
    """`argmax` along the last axis, by two vectorised reductions: 1.4 to 3 times as fast."""
    size = values.shape[-1]
    at_max = values == values.max(-1, keepdims=True)
    return jnp.where(at_max, indices(size), size - 1).min(-1)


def total(values: Array) -> Array:
    """The sum over the first axis. One of three terms runs 11 times as fast unrolled."""
    return values.sum(0) if len(values) > _UNROLLED else functools.reduce(jnp.add, values)


def add_rows(values: Array) -> Array:
    """The sum of a few long rows. As a product its terms are computed once: 1.9 times as fast."""
    return matmul(jnp.ones(len(values), values.dtype), values)


def computed(vector: Array) -> Array:
    """A vector that XLA cannot compute anew for each use. Gathers are 1.5 times as fast."""
    return add_rows(jnp.stack([vector, jnp.zeros_like(vector)]))


def by_axis(points: Array, readers: int) -> Array:
    """The same points, stored an axis at a time, so that many `readers` get whole vectors.

    XLA would fuse a plain transpose into its readers. A blockwise kernel is 3 to 7 times as fast.
    """
    if readers < MANY_READERS or not 1 < points.shape[1] <= UNROLLED_DIMENSIONS:
        return points
    eye = jnp.eye(points.shape[1], dtype=points.dtype)
    return lax.dot_general(eye, points, (((1,), (1,)), ((), ())), precision="highest").T


def opaque(constant: Array) -> Array:
    """Hide a large constant from XLA, which takes 2 s to fold one argmax of 65,536 entries."""
    return constant if constant.size <= _FOLDED_SIZE else lax.optimization_barrier(constant)


def sums(*terms: Array | tuple[Array, ...]) -> Array:
    """The sum of each vector, or tuple of vectors, by one reduction. Each would take three kernels.

    Three sums of five vectors compile to 6 kernels for 13, and run 2 to 3 times as fast.
    """
    groups = [term if isinstance(term, tuple) else (term,) for term in terms]
    if is_on_mesh(groups):  # padding would move sharded vectors between devices
        return jnp.stack([sum(vector.sum() for vector in group) for group in groups])
    size = max(len(vector) for group in groups for vector in group)
    padded = [[jnp.pad(vector, (0, size - len(vector))) for vector in group] for group in groups]
    return jnp.stack([functools.reduce(jnp.add, group) for group in padded]).sum(1)


def largest(values: Array, count: int) -> Array:
    """The positions of the `count` largest values of a vector, in falling order.

    `top_k` makes every device gather a sharded batch, so it is kept for vectors too long to sort.
    """
    if len(values) > 4096:
        return lax.top_k(values, count)[1]
    return lax.sort_key_val(-values, indices(len(values)))[1][:count]


def outer(u: Array, v: Array) -> Array:
    """`u * v`. A column times a row is a matrix product, whose pullback is a tenth faster."""
    return matmul(u, v) if u.shape[1:] == v.shape[:1] == (1,) else u * v


def rising_order(values: Array) -> Array:
    """`argsort` of floats. A CPU sorts plain integers 4 times as fast, so there a key holds some
    bits of a value and its position. It has no derivative.
    """
    values, size, bits = lax.stop_gradient(values), len(values), 8 * values.dtype.itemsize
    wide, depth = jax.dtypes.canonicalize_dtype(np.int64), (size - 1).bit_length()
    width = min(bits, 8 * wide.itemsize - 1 - depth)

    def by_digits() -> Array:
        raw = lax.bitcast_convert_type(values, f"uint{bits}")
        ranks = jnp.where(raw >> bits - 1, ~raw, raw | raw.dtype.type(1 << bits - 1))
        digits = [ranks >> shift & raw.dtype.type(2**width - 1) for shift in range(0, bits, width)]
        if bits == 64:  # Its place in the range mostly tells a value from all others, in one sort.
            finite = jnp.isfinite(values)
            low, high = (
                values.min(where=finite, initial=np.inf),
                values.max(where=finite, initial=-np.inf),
            )
            digits.insert(0, ((values - low) * (2**width / 2 / (high - low))).clip(0, 2**width - 1))
        table = jnp.stack([digit.astype(wide) for digit in digits])

        def by_digit(old: State) -> State:
            digit = take(take(table, old.count), old.order)
            keys = jnp.sort(digit << depth | indices(size), stable=False)
            order = take(old.order, (keys & 2**depth - 1).astype(jnp.int32))
            return State(
                order=order, more=jnp.any(take(ranks, order[1:]) < take(ranks, order[:-1]))
            )

        return repeat(by_digit, len(digits), order=indices(size), more=True).order

    return lax.platform_dependent(
        cpu=by_digits, default=lambda: lax.sort_key_val(values, indices(size))[1]
    )
