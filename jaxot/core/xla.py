"""Ways of writing that exist only because XLA compiles the plain way badly, mostly on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxot.core.numerics import indices, matmul
from jaxot.core.sharding import is_on_mesh

T = TypeVar("T")

LONGEST_REDUCTION = 2048
"""Within one kernel. From 4096 entries on XLA calls a library, which such a kernel cannot."""

IN_RANGE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
UNROLLED_DIMENSIONS = 8
MANY_READERS = 16
_UNROLLED = 16
_FOLDED_SIZE = 2048
_LANES = 2
_FEWEST_A_LANE = 8
_UPDATES: dict[str, Callable[[Array, Array], Array]] = {
    "set": lambda _, new: new,
    "add": jnp.add,
    "min": jnp.minimum,
}


def _hoisted(compute: Callable[[], T]) -> tuple[Callable[..., T], list[Array]]:
    """`compute` as a function of the arrays that it closes over, and those arrays."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def evaluate(*inputs: Array) -> T:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return evaluate, traced.consts


def one_by_one(compute: Callable[[], T]) -> T:
    """`compute()`, whose members under `vmap` take turns on a CPU. It has no derivative.

    There a batched loop waits for its slowest member and falls out of the cache, and so is several
    times slower than a loop over members. Accelerators keep the batch, and so does a mesh.
    """
    evaluate, inputs = _hoisted(compute)
    if is_on_mesh(inputs):  # taking turns would make every device do every member
        return evaluate(*inputs)
    call: Any = jax.custom_batching.custom_vmap(evaluate)

    @call.def_vmap
    def batched(size: int, mapped: list[bool], *inputs: Array) -> tuple[T, Any]:
        def member(index: Array) -> T:
            return call(*(x[index] if m else x for x, m in zip(inputs, mapped, strict=True)))

        def in_lanes() -> T:
            # XLA runs loops that do not depend on each other on different threads.
            members = indices(size)
            lanes = jnp.array_split(members, _LANES if size >= _LANES * _FEWEST_A_LANE else 1)
            parts = [lax.map(member, lane) for lane in lanes]
            return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)

        def together() -> T:
            return jax.vmap(evaluate, tuple(0 if m else None for m in mapped))(*inputs)

        outputs = lax.platform_dependent(cpu=in_lanes, default=together)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call(*inputs)


def when(needed: Array | bool, compute: Callable[[], T], otherwise: T) -> T:
    """`lax.cond`, which `vmap` runs only if some member needs it. It has no derivative."""
    if isinstance(needed, bool):
        return compute() if needed else otherwise

    def once(state: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), lax.cond(state[0], compute, lambda: state[1])

    return lax.while_loop(lambda state: state[0], once, (needed, otherwise))[1]


def as_one_kernel(compute: Callable[[], T], longest_reduction: float = 0) -> T:
    """`compute()`, compiled on a CPU into one kernel. It has no derivative.

    That is some ten times as fast as dispatching each small step. The XLA of JAX 0.10 needs a hint
    for it, and then cannot sort, scatter or communicate: write with `put`.
    """
    if longest_reduction > LONGEST_REDUCTION:
        return compute()
    evaluate, inputs = _hoisted(compute)
    if jax.device_count() > 1 or is_on_mesh(inputs):  # jit may shard without a mesh in sight
        return evaluate(*inputs)

    def merged() -> T:
        outputs = jax.jit(evaluate)(*inputs)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    return lax.platform_dependent(cpu=lambda: one_by_one(merged), default=lambda: evaluate(*inputs))


def put(array: Array, index: Array, values: Any, how: str = "set") -> Array:
    """`array.at[index].set(values)`, or its "add" or "min". An index past the end is dropped."""
    values = jnp.broadcast_to(jnp.asarray(values, array.dtype), jnp.shape(index))

    def write(array: Array, index: Array, value: Array) -> Array:
        old = lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
        new = jnp.where(index < len(array), _UPDATES[how](old, value), old)
        return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)

    if not jnp.ndim(index):
        return write(array, index, values)
    return lax.platform_dependent(
        cpu=lambda: lax.scan(lambda a, pair: (write(a, *pair), None), array, (index, values))[0],
        default=lambda: getattr(array.at[index], how)(values, mode="drop"),
    )


def take(vector: Array, index: Array) -> Array:
    """`vector[index]` for indices known to be in range, which is faster."""
    return vector.at[index].get(**IN_RANGE)


def first_least(values: Array) -> tuple[Array, Array]:
    """Position and value of the minimum. Two plain reductions are far faster than argmin."""
    least = values.min()
    index = indices(len(values))
    return jnp.where(values == least, index, len(values) - 1).min(), least


def first_max(values: Array) -> Array:
    """`argmax` along the last axis, by two reductions that XLA vectorises."""
    size = values.shape[-1]
    at_max = values == values.max(-1, keepdims=True)
    return jnp.where(at_max, indices(size), size - 1).min(-1)


def total(values: Array) -> Array:
    """The sum over the first axis. XLA runs a short one far faster unrolled."""
    return values.sum(0) if len(values) > _UNROLLED else functools.reduce(jnp.add, values)


def add_rows(values: Array) -> Array:
    """The sum of the rows of a (k, n) array. As a product, XLA computes its terms only once."""
    return matmul(jnp.ones(len(values), values.dtype), values)


def computed(vector: Array) -> Array:
    # XLA would compute the vector's entries anew for every pair, were a product not in the way.
    return add_rows(jnp.stack([vector, jnp.zeros_like(vector)]))


def by_axis(points: Array, readers: int) -> Array:
    """The same points, stored an axis at a time, so that many `readers` get whole vectors.

    XLA would fuse a plain transpose into its readers, which then run three times as long.
    """
    if readers < MANY_READERS or not 1 < points.shape[1] <= UNROLLED_DIMENSIONS:
        return points
    eye = jnp.eye(points.shape[1], dtype=points.dtype)
    return lax.dot_general(eye, points, (((1,), (1,)), ((), ())), precision="highest").T


def opaque(constant: Array) -> Array:
    """Hide a large constant from XLA, which would spend minutes folding what follows from it."""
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
