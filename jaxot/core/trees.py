"""Records that JAX transformations pass through, and operations on whole pytrees."""

import dataclasses
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A `pytree` field that is compiled in rather than traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX transformations pass through."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a running JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def per_member(function: Callable[..., T], batch_dims: int, *trees: Any) -> T:
    """Call `function` on each member of trees that came out of `batch_dims` nested vmaps."""
    for _ in range(batch_dims):
        function = jax.vmap(function)
    return function(*trees)


def poison(tree: T, bad: Array) -> T:
    """Make the floats of `tree`, and the gradients through them, NaN where `bad`."""

    def spoil(leaf: Array) -> Array:
        if not isinstance(leaf, Array) or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return leaf * jnp.where(bad, jnp.nan, jnp.ones((), leaf.dtype))

    return jax.tree.map(spoil, tree)


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` on two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other)


class State(SimpleNamespace):
    """The state of a small loop, whose fields are named where it starts."""


jax.tree_util.register_pytree_node(State, lambda s: ([vars(s)], None), lambda _, d: State(**d[0]))


def repeat(step: Callable[[State], State], limit: Array | int, **start: Any) -> State:
    """Apply `step` for as long as the state has `more`, at most `limit` times. It gets `count`."""

    @functools.wraps(step)  # Profiles then name the loop.
    def counted(state: State) -> State:
        return State(**vars(step(state)), count=state.count + 1)

    first = State(**start, count=jnp.int32(0))
    return lax.while_loop(lambda state: state.more & (state.count < limit), counted, first)


def blank(compute: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shape of a call's result. If `compute` is jitted, its trace is used again."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, *arguments))
