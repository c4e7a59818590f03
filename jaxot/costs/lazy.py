"""A matrix that is recomputed a block at a time, in the backward pass too."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.core.arrays import UNROLLED_DIMENSIONS, lowest, take
from jaxot.core.numerics import in_blocks, indices
from jaxot.core.sharding import is_on_mesh
from jaxot.core.trees import pytree, static
from jaxot.core.xla import ACCELERATOR_ENTRIES
from jaxot.costs.forms import Dense, Entrywise, Form, Turn

_BLOCK_ENTRIES = 2**20  # Of a block: 4 MB in float32, so that it stays in the cache.
_WIDER = ACCELERATOR_ENTRIES // _BLOCK_ENTRIES  # Times that, on a GPU or a TPU.
_NARROWEST_BLOCK = 16  # Lines of a block: one vector register of float32.
_FLAT = 4  # A matrix with this many columns for each row is cut into columns. Not tuned.

Visit = Callable[[Dense, Callable[[Any], Any], Array], tuple[Array | None, Array | None]]
"""From a block, the picker of its lines and which of them are real, to a value for each of those
lines and a share of one for each line across."""


@pytree
class Lazy(Form):
    """`block` gives the entries between the values of some rows and of some columns."""

    block: Callable[[Any, Any], Dense] = static()
    lines: tuple[Any, Any]
    shape: tuple[int, int] = static()

    @property
    def _cut(self) -> int:
        """The axis that is cut into blocks. Rows that are sharded stay where they are."""
        return int(is_on_mesh(self.lines) or self.shape[1] > _FLAT * self.shape[0])

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> "Lazy":
        def block(rows: Any, cols: Any) -> Dense:
            return self.block(rows[0], cols[0]).map(function, rows[1], cols[1])

        return Lazy(block, ((self.lines[0], u), (self.lines[1], v)), self.shape)

    def _for_device(self, loop: Callable[[int], Any]) -> Any:
        """A loop over blocks of as many entries as suits the device."""
        if self.shape[0] * self.shape[1] <= _BLOCK_ENTRIES or not _BLOCK_ENTRIES:
            return loop(_BLOCK_ENTRIES)
        narrow, wide = (functools.partial(loop, k * _BLOCK_ENTRIES) for k in (1, _WIDER))
        return lax.platform_dependent(cpu=narrow, default=wide)

    def _pass(self, visit: Visit, join: Any = jnp.add, start: float = 0) -> tuple[Any, Any]:
        """The values of the lines that are cut, and the joined shares of the others."""
        cut, size = self._cut, self.shape[self._cut]

        @jax.checkpoint
        def part(block: Any) -> Any:
            own, index = block
            pick = functools.partial(_picked, jnp.minimum(index, size - 1))
            lines = (self.lines[0], own) if cut else (own, self.lines[1])
            return visit(self.block(*lines), pick, index < size)

        def add(total: Any, block: Any) -> Any:
            own, share = part(block)
            return jax.tree.map(join, total, share), own

        def loop(entries: int) -> Any:
            width = min(size, max(_NARROWEST_BLOCK, entries // self.shape[1 - cut] // 16 * 16))
            lines = jax.tree.map(lambda leaf: in_blocks(leaf, width), self.lines[cut])
            blocks = lines, in_blocks(indices(size), width, size)
            like = jax.eval_shape(part, jax.tree.map(lambda leaf: leaf[0], blocks))[1]
            total, own = lax.scan(add, like and jnp.full(like.shape, start, like.dtype), blocks)
            return None if own is None else own.reshape(-1, *own.shape[2:])[:size], total

        return self._for_device(loop)

    def _product(self, axis: int, block: Dense, vector: Array, pick: Any, real: Array) -> Array:
        """That of a block with a vector along `axis`."""
        if axis == self._cut:
            vector = jnp.where(real.reshape(-1, *[1] * (vector.ndim - 1)), pick(vector), 0)
        return _by_column(block.dot if axis else block.tdot, vector)

    def _reduced(self, axis: int, reduce: Callable[..., Array], *how: Any) -> Array:
        if axis == self._cut:
            return self._pass(lambda *block: (None, reduce(*block)), *how)[1]
        return self._pass(lambda *block: (reduce(*block), None))[0]

    def sum(self, axis: int) -> Array:
        def reduce(block: Dense, _: Any, real: Array) -> Array:
            return jnp.where(jnp.expand_dims(real, 1 - self._cut), block.values, 0).sum(axis)

        return self._reduced(axis, reduce)

    def min(self, axis: int) -> Array:
        def least(block: Dense, *_: Any) -> Array:
            """Fused with the entries, it is 2.5 to 5 times as fast. A mesh would gather them."""
            return block.min(axis) if is_on_mesh(self.lines) else lowest(block.values, axis)

        return self._reduced(axis, least, jnp.minimum, jnp.inf)

    def c_transforms(self, g: Array, turn: Turn) -> tuple[Array, Array]:
        def visit(block: Dense, pick: Any, real: Array) -> tuple[Array, Array]:
            least = lowest(block.values - g, 1)
            f = jnp.where(real, turn(least, pick), -jnp.inf)
            return least, lowest(block.values - f[:, None], 0)

        if self._cut:
            return super().c_transforms(g, turn)
        return self._pass(visit, jnp.minimum, jnp.inf)

    def dot(self, v: Array) -> Array:
        return self._reduced(1, lambda block, *more: self._product(1, block, v, *more))

    def tdot(self, u: Array) -> Array:
        return self._reduced(0, lambda block, *more: self._product(0, block, u, *more))

    def products(self, u: Array, v: Array) -> tuple[Array, Array]:
        def visit(block: Dense, *more: Any) -> Any:
            return (self._product(1, block, v, *more), self._product(0, block, u, *more))[::order]

        order = -1 if self._cut else 1
        return self._pass(visit)[::order]

    def there_and_back(self, v: Array, turn: Turn) -> tuple[Array, Array]:
        def visit(block: Dense, pick: Any, real: Array) -> tuple[Array, Array]:
            reached = block.dot(v)
            return reached, block.tdot(jnp.where(real, turn(reached, pick), 0))

        return super().there_and_back(v, turn) if self._cut else self._pass(visit)

    def mirrored_dot(self, v: Array) -> Array:
        def loop(entries: int) -> Array:
            side = min(len(v), max(_NARROWEST_BLOCK, int(entries**0.5)))
            rows, cols = jax.tree.map(lambda leaf: in_blocks(leaf, side), self.lines)
            parts = in_blocks(v, side, 0)

            @jax.checkpoint
            def both(i: Array, j: Array) -> tuple[Array, Array]:
                tile = self.block(_picked(i, rows), _picked(j, cols))
                return _by_column(tile.dot, parts[j]), _by_column(tile.tdot, parts[i])

            def add(total: Array, tile: Any) -> tuple[Array, None]:
                (i, j), (there, back) = tile, both(*tile)
                return total.at[i].add(there).at[j].add(jnp.where(i == j, 0, back)), None

            tiles = tuple(np.array(np.triu_indices(len(parts)), np.int32))
            return lax.scan(add, jnp.zeros_like(parts), tiles)[0].reshape(-1, *v.shape[1:])[
                : len(v)
            ]

        return self.dot(v) if self._cut else self._for_device(loop)

    def columns_at(self, cols: Array) -> Array:
        return self.block(self.lines[0], _picked(cols, self.lines[1])).values

    def todense(self) -> Array:
        """From the same blocks as the products, whose costs round otherwise than a whole's."""
        if self._cut:
            return self._pass(lambda block, *_: (block.values.T, None))[0].T
        return self._pass(lambda block, *_: (block.values, None))[0]


def _by_column(product: Callable[[Array], Array], v: Array) -> Array:
    """A block is in the cache, where five products by vectors take a fifth of one by a matrix."""
    if v.ndim == 1 or not 0 < v.shape[1] <= UNROLLED_DIMENSIONS:
        return product(v)
    return jnp.stack([product(column) for column in v.T], 1)


def _picked(index: Array, lines: Any) -> Any:
    """Scalars pass."""
    return jax.tree.map(lambda leaf: take(leaf, index) if jnp.ndim(leaf) else leaf, lines)
