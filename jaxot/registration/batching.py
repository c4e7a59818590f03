"""Long loops under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.costs.sharding import is_on_mesh

T = TypeVar("T")

_LANES = 2
_FEWEST_A_LANE = 8


def one_by_one(compute: Callable[[], T]) -> T:
    """`compute()`, whose members under `vmap` take turns on a CPU. It has no derivative.

    There a batched loop waits for its slowest member and falls out of the cache, and so is several
    times slower than a loop over members. Accelerators keep the batch, and so does a mesh.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def evaluate(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs)

    if is_on_mesh(traced.consts):  # taking turns would make every device do every member
        return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(*traced.consts))

    def batched(size: int, mapped: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        def member(index: Array) -> list[Array]:
            return evaluate(*(x[index] if m else x for x, m in zip(inputs, mapped, strict=True)))

        def in_lanes() -> list[Array]:
            # XLA runs loops that do not depend on each other on different threads.
            members = jnp.arange(size, dtype=jnp.int32)
            lanes = jnp.array_split(members, _LANES if size >= _LANES * _FEWEST_A_LANE else 1)
            parts = [lax.map(member, lane) for lane in lanes]
            return [jnp.concatenate(part) for part in zip(*parts, strict=True)]

        def together() -> list[Array]:
            return jax.vmap(evaluate, tuple(0 if m else None for m in mapped))(*inputs)

        outputs = lax.platform_dependent(cpu=in_lanes, default=together)
        return outputs, [True] * len(outputs)

    call: Any = jax.custom_batching.custom_vmap(evaluate)
    call.def_vmap(batched)
    return jax.tree.unflatten(jax.tree.structure(shapes), call(*traced.consts))
