"""Loops of many tiny steps, compiled on CPU into one kernel.

XLA's CPU runtime spends far longer on dispatching such a step than on its work. Its compiler
merges a loop by itself only if the arrays are tiny, but it takes a hint. Without the hint the
results are the same.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def as_one_kernel(function: Callable[..., T], *args: Any) -> T:
    """Call `function`, which must not sort or scatter: it writes with `put`.

    On CPU the members of a batch take turns, so that none waits for the slowest.
    """
    program = jax.jit(function)

    @sequential_vmap
    def merged(*args: Any) -> T:
        return set_xla_metadata(program(*args), xla_cpu_small_call="true", inlineable="false")

    return lax.platform_dependent(*args, cpu=merged, default=program)


def put(array: Array, index: Array, values: Any, how: str = "set") -> Array:
    """`array.at[index].set(values)`, or its "add" or "min". An index past the end is dropped."""
    combine = {"set": lambda _, new: new, "add": jnp.add, "min": jnp.minimum}[how]
    values = jnp.broadcast_to(jnp.asarray(values, array.dtype), jnp.shape(index))

    def write(array: Array, index: Array, value: Array) -> Array:
        old = lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
        new = jnp.where(index < len(array), combine(old, value), old)
        return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)

    if not jnp.ndim(index):
        return write(array, index, values)
    return lax.platform_dependent(
        cpu=lambda: lax.scan(lambda a, pair: (write(a, *pair), None), array, (index, values))[0],
        default=lambda: getattr(array.at[index], how)(values, mode="drop"),
    )
