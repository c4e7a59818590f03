"""Squared distances between the cells of a grid, whose kernel is applied an axis at a time.

Each pass takes the first axis of a flat vector and puts it last, so all passes restore the order.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxot.core.numerics import ByType, matmul, ratio
from jaxot.core.trees import pytree, static
from jaxot.core.xla import in_all_members
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import OVERFLOW, Entrywise, Form

# The exponent up to which scalings that are split off a kernel hide no entry that matters: the
# type's range, less the driver's drift and the type's digits.
_SPLIT_RANGE = ByType(float32=30, float64=500)
_TERMS = 8  # The parts of a potential, and their sums, stay within this multiple of the largest.
_UNROLLED = 16  # Cells of an axis in one turn of a loop. 8 runs up to 3 times as long.


@pytree
class Separable(Blockwise):
    """Both clouds are the cells of a grid with these `sides`, in row-major order."""

    sides: tuple[int, ...] = static(default=())

    @property
    def T(self) -> "Separable":
        return dataclasses.replace(self, x=self.y, y=self.x)

    @property
    def is_storable(self) -> bool:
        return False

    def along_axes(self) -> list[Array]:
        """The squared distances along each axis."""

        def along(axis: int) -> Array:
            step = math.prod(self.sides[axis + 1 :])
            x, y = (cells[: self.sides[axis] * step : step, axis] for cells in (self.x, self.y))
            return (x[:, None] - y) ** 2

        return [along(axis) for axis in range(len(self.sides))]

    def c_transform(self, potential: Array, axis: int) -> Array:
        return _transforms((self if axis == 1 else self.T).along_axes(), potential)[-1]

    c_transforms = Form.c_transforms

    def kernel(
        self, f: Array, g: Array, epsilon: Array, dtype: DTypeLike, times: Any = None
    ) -> "_Product":
        """`times` must leave a distance as it is."""
        costs = self.along_axes()
        fixed = lax.stop_gradient((costs, g))
        split, fits = _Split.of(costs, f, g, epsilon)
        unused = [g] * (len(costs) - 1)
        between = lax.cond(fits, lambda: unused, lambda: _transforms(fixed[0][:-1], fixed[1]))
        chain = _Chain(costs, [g, *lax.stop_gradient(between), f], epsilon)
        ones = jnp.ones_like(f)
        return _Product(self, split, chain, fits, ones, ones, times is not None)


def _transforms(costs: list[Array], g: Array) -> list[Array]:
    """The c-transform of `g` after each axis."""
    found = [-g]
    for cost in costs:
        slices = found[-1].reshape(len(cost), -1)
        found.append(_folded(_less, jnp.inf, lambda c, h: h[:, None] + c, cost.T, slices).ravel())
    return found[1:]


def _less(x: Array, y: Array) -> Array:
    """Twice as fast as `jnp.minimum`, which looks for NaN. The judges see a potential's own."""
    return jnp.where(x < y, x, y)


def _folded(join: Any, start: float, term: Callable[..., Array], *lines: Array) -> Array:
    """The terms of all lines, joined in memory that holds only one."""
    term = jax.checkpoint(term)
    like = jax.eval_shape(term, *(line[0] for line in lines))
    total = jnp.full(like.shape, start, like.dtype)
    return lax.scan(lambda t, line: (join(t, term(*line)), None), total, lines, unroll=_UNROLLED)[0]


def _rounding_down(*sizes: Array) -> Callable[[Array], Array]:
    """To multiples of a power of two, so that a few numbers of these sizes add up exactly."""
    largest = sum(jnp.max(abs(v), where=v > -jnp.inf, initial=0) for v in lax.stop_gradient(sizes))
    grain = jnp.spacing(_TERMS * largest)

    def rounded(v: Array) -> Array:
        v = lax.stop_gradient(v)
        return v - jnp.fmod(jnp.where(jnp.isfinite(v), v, 0), grain) - grain

    return rounded


@pytree
class _Split:
    """`diag(rows) (kernels[0] x kernels[1] x ...) diag(cols)`: a few matrix products."""

    rows: Array
    kernels: list[Array]
    cols: Array

    @classmethod
    def of(cls, costs: list[Array], f: Array, g: Array, epsilon: Array) -> tuple["_Split", Array]:
        """The kernels absorb the part of `g` that is a sum over the axes. Does the rest fit?

        The parts add up exactly, or the plan would round with the potentials and not the costs.
        """
        cells = lax.stop_gradient(g).reshape([len(cost) for cost in costs])
        live, kernels = cells > -jnp.inf, []
        row_part = col_part = jnp.zeros((), g.dtype)
        below = _rounding_down(f, g, epsilon)
        for axis, cost in enumerate(costs):
            others = tuple(other for other in range(len(costs)) if other != axis)
            count = live.sum(others, dtype=g.dtype)
            mean = below(ratio(jnp.where(live, cells - col_part, 0).sum(others), count))
            least = below(jnp.min(cost - mean, 1, where=count > 0, initial=jnp.inf))
            exponent = jnp.where(count > 0, (least[:, None] + mean) - cost, -jnp.inf)
            kernels.append(_exp(exponent, epsilon))
            row_part += jnp.expand_dims(least, others)
            col_part += jnp.expand_dims(mean, others)
        top, most = -below(jnp.min(col_part - cells)), _SPLIT_RANGE.of(g.dtype)
        rows, cols = f - jnp.ravel(row_part - top), g - jnp.ravel(col_part + top)
        fits = in_all_members(lax.stop_gradient(rows.max() - most * epsilon) < 0)
        return cls(_exp(rows, epsilon, most), kernels, _exp(cols, epsilon)), fits

    def apply(self, v: Array, transposed: bool) -> Array:
        first, last = (self.rows, self.cols) if transposed else (self.cols, self.rows)
        v = first * v
        for kernel in self.kernels:
            v = matmul(v.reshape(len(kernel), -1).T, kernel if transposed else kernel.T)
        return last * v.ravel()

    def todense(self) -> Array:
        return self.rows[:, None] * functools.reduce(jnp.kron, self.kernels) * self.cols


@pytree
class _Chain:
    """The kernel as one factor an axis, each with entries up to 1: right at any epsilon."""

    costs: list[Array]
    potentials: list[Array]
    """That of the columns, its c-transform after each axis but the last, and that of the rows."""
    epsilon: Array

    def _factors(self) -> list[tuple[Array, Array, Array]]:
        """For each axis its costs, and the potentials after and before its pass."""
        g, *between, f = self.potentials
        ins = [g, *(-h for h in between)]
        outs = [*(jnp.where(h < jnp.inf, h, -jnp.inf) for h in between), f]
        return list(zip(self.costs, outs, ins, strict=True))

    def todense(self) -> Array:
        """A factor depends on the row's axes up to its own, and on the column's from there."""
        n, before = len(self.potentials[0]), 1
        matrix = jnp.ones((n, n), self.epsilon.dtype)
        for cost, out, potential in self._factors():
            size, after = len(cost), n // before // len(cost)
            out = out.reshape(after, before, size).transpose(1, 2, 0)[:, :, None]
            potential = potential.reshape(size, after, before).transpose(2, 0, 1)[:, None]
            factor = _exp((out + potential) - cost[..., None], self.epsilon)
            matrix = matrix.reshape(before * size, -1, size * after) * factor.reshape(
                before * size, 1, -1
            )
            before *= size
        return matrix.reshape(n, n)

    def apply(self, v: Array, transposed: bool) -> Array:
        def term(out: Array, cost: Array, potential: Array, v: Array) -> Array:
            return _exp((out + potential) - cost, self.epsilon) * v

        for cost, out, potential in self._factors()[:: -1 if transposed else 1]:
            size = len(cost)
            out, potential = out.reshape(-1, size), potential.reshape(size, -1)
            if transposed:
                lines = cost[..., None], out.T, v.reshape(-1, size).T
                v = _folded(jnp.add, 0, functools.partial(term, potential), *lines)
            else:
                lines = cost.T, potential[..., None], v.reshape(size, -1, 1)
                v = _folded(jnp.add, 0, functools.partial(term, out), *lines)
        return v.ravel()


def _exp(value: Array, epsilon: Array, most: float = OVERFLOW) -> Array:
    """`exp(value / epsilon)`, with no NaN in the derivative at -inf."""
    finite = value > -jnp.inf
    exponent = jnp.minimum(jnp.where(finite, value, 0) * (1 / epsilon), most)
    return jnp.exp(jnp.where(finite, exponent, -jnp.inf))


@pytree
class _Product(Form):
    """`diag(u) K diag(v)`, with each entry times its cost if it is `priced`."""

    cost: Separable
    split: _Split
    chain: _Chain
    fits: Array
    """Whether `split` holds the kernel. Else `chain` does."""
    u: Array
    v: Array
    priced: bool = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.cost.shape

    @property
    def _splits(self) -> Array:
        return in_all_members(self.fits)

    def _apply(self, v: Array, transposed: bool) -> Array:
        if v.ndim > 1:
            return jax.vmap(lambda v: self._apply(v, transposed), 1, 1)(v)
        first, last = (self.u, self.v) if transposed else (self.v, self.u)
        if self.priced:
            return last * self._priced(first * v, transposed)
        ways = (
            functools.partial(way.apply, transposed=transposed) for way in (self.split, self.chain)
        )
        return last * lax.cond(self._splits, *ways, first * v)

    def _priced(self, v: Array, transposed: bool) -> Array:
        """Scaling the costs changes each entry in proportion to its own."""
        chain, costs = self.chain, self.chain.costs

        def along(kernels: list[Array]) -> Array:
            return dataclasses.replace(self.split, kernels=kernels).apply(v, transposed)

        def by_split() -> Array:
            kernels = self.split.kernels
            return jax.jvp(along, (kernels,), (list(map(jnp.multiply, kernels, costs)),))[1]

        def with_costs(costs: list[Array]) -> Array:
            return dataclasses.replace(chain, costs=costs).apply(v, transposed)

        return lax.cond(
            self._splits,
            by_split,
            lambda: -chain.epsilon * jax.jvp(with_costs, (costs,), (costs,))[1],
        )

    def dot(self, v: Array) -> Array:
        return self._apply(v, False)

    def tdot(self, u: Array) -> Array:
        return self._apply(u, True)

    def sum(self, axis: int) -> Array:
        return self._apply(jnp.ones_like(self.u), axis == 0)

    def scaled(self, u: Array, v: Array) -> "_Product":
        return dataclasses.replace(self, u=self.u * u, v=self.v * v)

    def squares(self, u: Array, v: Array) -> Array:
        """The square of a split kernel may overflow, and a blurred plan needs none."""
        squared = dataclasses.replace(self.chain, epsilon=self.chain.epsilon / 2)
        u, v = (self.u * u) ** 2, (self.v * v) ** 2
        return lax.cond(self._splits, lambda: jnp.zeros_like(v), lambda: v * squared.apply(u, True))

    def _entries(self) -> Any:
        """It closes over no array, so that it can leave a `vmap`."""
        (g, *_, f), priced = self.chain.potentials, self.priced

        def entry(cost: Array, row: Any, col: Any) -> Array:
            return (
                _exp((row[0] + col[0]) - cost, row[2]) * (row[1] * col[1]) * (cost if priced else 1)
            )

        return self.cost.map(entry, (f, self.u, jnp.full_like(f, self.chain.epsilon)), (g, self.v))

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> Form:
        return self._entries().map(function, u, v)

    def todense(self) -> Array:
        """From the factors that the products use, so that its sums round as theirs do."""
        matrix = self.u[:, None] * lax.cond(self._splits, self.split.todense, self.chain.todense)
        return matrix * self.v * (self.cost.todense() if self.priced else 1)

    def columns_at(self, cols: Array) -> Array:
        return self._entries().columns_at(cols)
