"""Matrices of one shape along a diagonal: several transports as one problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxot.core.trees import pytree, static
from jaxot.costs.forms import Entrywise, Form


@pytree
class Stack(Form):
    """`count` blocks. A vector holds the lines of the first block, then those of the next."""

    blocks: Any
    """A form whose leaves have a first axis, unless it `is_shared` by all blocks."""
    count: int = static()
    is_shared: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        n, m = self.blocks.shape
        return self.count * n, self.count * m

    @property
    def dtype(self) -> Any:
        return self.blocks.dtype

    def each(self, function: Callable[..., Any], *vectors: Any) -> Any:
        """The stacked results of `function(block, *parts)`, for its parts of the vectors."""
        parts = jax.tree.map(lambda v: v.reshape(self.count, -1, *v.shape[1:]), vectors)
        axes = (None if self.is_shared else 0), 0
        mapped = jax.vmap(lambda block, own: function(block, *own), axes, axis_size=self.count)
        return mapped(self.blocks, parts)

    def _form(self, function: Callable[..., Form], *vectors: Any) -> "Stack":
        return Stack(self.each(function, *vectors), self.count)

    def _vector(self, function: Callable[..., Array], *vectors: Any) -> Array:
        return jnp.concatenate(self.each(function, *vectors))

    def stored_if_small(self) -> "Stack":
        if self.is_shared:
            return dataclasses.replace(self, blocks=self.blocks.stored_if_small())
        return self._form(lambda block: block.stored_if_small())

    def kernel(
        self, f: Array, g: Array, epsilon: Array, dtype: DTypeLike, times: Any = None
    ) -> "Stack":
        return self._form(lambda block, f, g: block.kernel(f, g, epsilon, dtype, times), f, g)

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> "Stack":
        return self._form(lambda block, u, v: block.map(function, u, v), u, v)

    def scaled(self, u: Array, v: Array) -> "Stack":
        return self._form(lambda block, u, v: block.scaled(u, v), u, v)

    def c_transform(self, potential: Array, axis: int) -> Array:
        return self._vector(lambda block, own: block.c_transform(own, axis), potential)

    def dot(self, v: Array) -> Array:
        return self._vector(lambda block, v: block.dot(v), v)

    def tdot(self, u: Array) -> Array:
        return self._vector(lambda block, u: block.tdot(u), u)

    def squares(self, u: Array, v: Array) -> Array:
        return self._vector(lambda block, u, v: block.squares(u, v), u, v)

    def sum(self, axis: int) -> Array:
        return self._vector(lambda block: block.sum(axis))

    def min(self, axis: int) -> Array:
        return self._vector(lambda block: block.min(axis))
