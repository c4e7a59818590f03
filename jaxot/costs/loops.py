"""Long loops of small steps, laid out for a CPU. Accelerators run them as they are written."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxot.costs.sharding import is_on_mesh

T = TypeVar("T")

LONGEST_REDUCTION = 2048
"""Within one kernel. From 4096 entries on XLA calls a library, which such a kernel cannot."""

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
            members = jnp.arange(size, dtype=jnp.int32)
            lanes = jnp.array_split(members, _LANES if size >= _LANES * _FEWEST_A_LANE else 1)
            parts = [lax.map(member, lane) for lane in lanes]
            return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)

        def together() -> T:
            return jax.vmap(evaluate, tuple(0 if m else None for m in mapped))(*inputs)

        outputs = lax.platform_dependent(cpu=in_lanes, default=together)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call(*inputs)


def when(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`lax.cond`, which `vmap` runs only if some member needs it. It has no derivative."""

    def once(state: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), lax.cond(state[0], compute, lambda: state[1])

    return lax.while_loop(lambda state: state[0], once, (needed, otherwise))[1]


def as_one_kernel(compute: Callable[[], T]) -> T:
    """`compute()`, compiled on a CPU into one kernel. It has no derivative.

    That is some ten times as fast as dispatching each small step. The XLA of JAX 0.10 needs a hint
    for it, and then cannot sort, scatter or communicate: write with `put`.
    """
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
