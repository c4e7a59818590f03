"""Records that JAX transformations pass through, and operations on whole pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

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
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return leaf * jnp.where(bad, jnp.nan, jnp.ones((), leaf.dtype))

    return jax.tree.map(spoil, tree)


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` on two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other)
