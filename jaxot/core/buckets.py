"""A few sizes to which plain calls are padded, so that a new size needs no new program.

Padding and cutting are done in NumPy, since JAX would compile them for each size.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

# Up to here a compilation takes as long as hundreds of solves, so the buckets are few.
SMALL_BUCKETS = (16, 64, 128, 256, 384, 512, 768, 1024, 1536, 2048)
_STEPS = 8  # Of the larger buckets, to each doubling: a side grows by an eighth at most.
_ALWAYS_SQUARE = 256  # Up to here the whole square takes about a millisecond.
_NEARLY_SQUARE = 3  # Small sides within this factor share a bucket, which leaves few pairs.
_ALIGNMENT = 64  # Bytes. JAX copies an array from the host unless it starts at a multiple.

_listed: ContextVar[tuple[int, ...]] = ContextVar("listed", default=SMALL_BUCKETS)


@contextlib.contextmanager
def with_buckets(sizes: tuple[int, ...]) -> Iterator[None]:
    """Meanwhile, pad to these `sizes` as far as they go."""
    token = _listed.set(sizes)
    try:
        yield
    finally:
        _listed.reset(token)


def bucket(size: int) -> int:
    """The size to which one is padded."""
    for listed in _listed.get():
        if size <= listed:
            return listed
    step = 2 ** (size.bit_length() - 1) // _STEPS
    return -(-size // step) * step


def buckets(n: int, m: int) -> tuple[int, int]:
    """The shape to which a matrix is padded."""
    low, high = sorted((bucket(n), bucket(m)))
    is_near = high <= max(_ALWAYS_SQUARE, _NEARLY_SQUARE * low, bucket(low + 1))
    if is_near and high <= _listed.get()[-1]:
        return high, high
    return bucket(n), bucket(m)


def is_plain(inputs: Any) -> bool:
    """Whether a call is outside all transformations, and on one device."""
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, jax.core.Tracer):
            return False
        if isinstance(leaf, Array) and len(leaf.sharding.device_set) > 1:
            return False
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() == outside and jax.sharding.get_abstract_mesh().empty


def padded(array: Any, *sizes: int, fill: Any = 0) -> Any:
    """The array with its first axes lengthened, on the device that it is bound to, if any."""
    if array is None or np.shape(array)[: len(sizes)] == sizes:
        return array
    values = np.asarray(array)
    larger = _aligned((*sizes, *values.shape[len(sizes) :]), values.dtype)
    corner = tuple(map(slice, values.shape[: len(sizes)]))
    larger[corner] = values
    for axis in range(len(sizes)):
        larger[(*corner[:axis], slice(values.shape[axis], None))] = fill
    return like(array, larger) if getattr(array, "committed", False) else larger


def cut(array: Any, *sizes: int) -> Any:
    """A JAX array with its first axes shortened."""
    if array is None or array.shape[: len(sizes)] == sizes:
        return array
    values = np.asarray(array)[tuple(map(slice, sizes))]
    if not values.flags.c_contiguous:
        values, strided = _aligned(values.shape, values.dtype), values
        values[...] = strided
    return like(array, values)


def cut_vectors(tree: Any, size: int) -> Any:
    """`cut` for each leaf that is no scalar."""
    return jax.tree.map(lambda leaf: cut(leaf, size) if leaf.ndim else leaf, tree)


def cut_both(lines: Array, rows: int, n: int, m: int) -> Array:
    """From values for so many `rows` and then for the columns, the first `n` and the first `m`."""
    values = np.asarray(lines)
    return like(lines, np.concatenate([values[:n], values[rows : rows + m]]))


def on_host(function: Callable[[Any], Any], array: Any) -> Any:
    """`function(array)`, which for a JAX array in a plain call is left to NumPy."""
    if isinstance(array, Array) and is_plain(array):
        return like(array, function(np.asarray(array)))
    return function(array)


def like(array: Array, values: np.ndarray) -> Array:
    """NumPy `values` that nothing else will change, as a JAX array where `array` is."""
    return jax.device_put(values, array.sharding if array.committed else None)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
