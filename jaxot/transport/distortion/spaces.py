"""The distortion of a plan and its gradient, from as little of the plan as they depend on.

That `summary` is linear in the plan: the plan itself for matrices, and its moments for points.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxot.core.arrays import take
from jaxot.core.numerics import matmul, root
from jaxot.core.trees import pytree
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense, Form
from jaxot.costs.spread import spread_and_offsets


class Linearised(NamedTuple):
    """The distortion's gradient is `cost[i, j] + rows[i] + cols[j]`."""

    cost: Any
    rows: Array
    cols: Array
    distortion: Array


class Shortcut(NamedTuple):
    """The gradient is linear, so a `known` one needs only the change, for which float32 does."""

    is_taken: Array | bool = False
    summary: Any = None
    known: Linearised | None = None


@pytree
class Matrices:
    """Any two inner costs."""

    left: Array
    right: Array
    is_symmetric: Array

    @classmethod
    def of(cls, left: Array, right: Array, a: Array, b: Array) -> Self:
        """Both lose a common offset, which changes no distortion but would round it."""
        live = [(w > 0) & (w[:, None] > 0) for w in (a, b)]
        offset = lax.stop_gradient(left).mean(where=live[0])
        left, right = (
            jnp.where(on, m - offset, 0) for on, m in zip(live, (left, right), strict=True)
        )
        return cls(left, right, jnp.all(left == left.T) & jnp.all(right == right.T))

    def scale(self, a: Array, b: Array) -> Array:
        return (
            spread_and_offsets(Dense(self.left), a, a)[0]
            * spread_and_offsets(Dense(self.right), b, b)[0]
        )

    def independent(self, a: Array, b: Array) -> Array:
        return jnp.outer(a, b)

    def summary(self, plan: Form) -> Array:
        return plan.todense()

    def linearised(self, plan: Array, shortcut: Shortcut | None = None) -> Linearised:
        """With a `shortcut` it has no derivative, and uses symmetry."""

        def product(left: Array, middle: Array, right: Array) -> Array:
            left, right = left.astype(middle.dtype), right.astype(middle.dtype)
            return -2 * matmul(matmul(left, middle), right.T).astype(plan.dtype)

        def in_general() -> Array:
            return product(left, plan, right) + product(left.T, plan, right.T)

        left, right = self.left, self.right
        if shortcut is None:
            cost = in_general()
        else:
            ways = [in_general, lambda: 2 * product(left, plan, right)]
            if shortcut.known is not None:
                known, change = shortcut.known.cost.values, jnp.float32(plan - shortcut.summary)
                ways.append(lambda: known + 2 * product(left, change, right))
            cost = lax.switch(self.is_symmetric * (1 + jnp.int32(shortcut.is_taken)), ways)
        p, q = Dense(plan).products(jnp.ones_like(left[0]), jnp.ones_like(right[0]))
        rows, cols = (matmul(m**2, w) + matmul(w, m**2) for m, w in ((left, p), (right, q)))
        total = jnp.sum(cost * plan) + jnp.sum(rows * p) + jnp.sum(cols * q)
        return Linearised(Dense(cost), rows, cols, total / 2)

    def distance(self, plan: Array, other: Array, mass: Array) -> Array:
        """In L1, over the mass."""
        return jnp.abs(plan - other).sum() / mass

    def leverage(self, sharpness: Array) -> Array:
        return jnp.ones_like(sharpness)


@pytree
class Moments:
    """Squared distances within two clouds.

    With `z = (x, |x|^2, 1, y, |y|^2, 1)` for a pair, `left[i, k] - right[j, l]` is `z_ij G z_kl`.
    So the distortion depends only on the plan's mean of `z z^T`, and its gradient is a transport
    between lifted points (Houry, Feydy and Vialard, 2026).
    """

    x: Array
    """(n, d + 2): the rows' part of `z`, for the cloud centred and with radius 1."""
    y: Array
    signature: Array
    """G, which holds the radii."""

    @classmethod
    def of(cls, x: Array, y: Array, a: Array, b: Array) -> Self:
        def lifted(points: Array, weights: Array) -> tuple[Array, Array]:
            weights, d = lax.stop_gradient(weights / weights.sum()), points.shape[1]
            for _ in range(2):  # The first mean rounds as the cloud is far.
                points = points - lax.stop_gradient(matmul(weights, points))
            variance = lax.stop_gradient(matmul(weights, points**2).sum())
            points /= jnp.where(variance > 0, jnp.sqrt(variance), 1)
            squares = jnp.sum(points**2, 1, keepdims=True)
            form = (
                (-2 * jnp.eye(d + 2, dtype=x.dtype)).at[d:, d:].set(1 - jnp.eye(2, dtype=x.dtype))
            )
            return jnp.concatenate([points, squares, jnp.ones_like(squares)], 1), variance * form

        (x, left), (y, right) = lifted(x, a), lifted(y, b)
        return cls(x, y, block_diag(left, -right))

    def at(self, rows: Array, cols: Array) -> Self:
        return dataclasses.replace(self, x=take(self.x, rows), y=take(self.y, cols))

    def blocks(self, matrix: Array) -> tuple[Array, Array, Array]:
        """Those of x with x, x with y, and y with y."""
        k = self.x.shape[1]
        return matrix[:k, :k], matrix[:k, k:], matrix[k:, k:]

    def scale(self, a: Array, b: Array) -> Array:
        x, y, (left, _, right) = self.x[:, :-2], self.y[:, :-2], self.blocks(self.signature)
        spreads = (
            spread_and_offsets(Blockwise(x, x), a, a)[0]
            * spread_and_offsets(Blockwise(y, y), b, b)[0]
        )
        radii = lax.stop_gradient(-left[-1, -2] * right[-1, -2])
        return spreads * jnp.where(radii > 0, radii, 1)

    def joined(self, p: Array, q: Array, across: Array) -> Array:
        """The summary of a plan with these sums, and these moments of x with y."""
        own = [matmul(z.T * w, z) for z, w in ((self.x, p), (self.y, q))]
        return jnp.block([[own[0], across], [across.T, own[1]]])

    def independent(self, a: Array, b: Array) -> Array:
        return self.joined(a, b, jnp.outer(matmul(a, self.x), matmul(b, self.y)))

    def summary(self, plan: Form) -> Array:
        reached, q = plan.products(jnp.ones_like(self.x[:, 0]), self.y)
        return self.joined(reached[:, -1], q, matmul(self.x.T, reached))

    def _quadratic(self, moments: Array) -> Array:
        return matmul(matmul(self.signature, moments + moments.T), self.signature)

    def linearised(self, moments: Array, shortcut: Shortcut | None = None) -> Linearised:
        form = self._quadratic(moments)
        left, across, right = self.blocks(form)
        size = lax.stop_gradient(root(jnp.abs(across[:-1, :-1]).max()))
        size = jnp.where(size > 0, size, 1)
        x, y = self.x[:, :-1], self.y[:, :-1]
        u, v = matmul(x, across[:-1, :-1]) / -size, y * size
        rows = jnp.sum(matmul(self.x, left) * self.x, 1) + 2 * matmul(self.x, across[:, -1])
        cols = jnp.sum(matmul(self.y, right) * self.y, 1) + 2 * matmul(y, across[-1, :-1])
        rows, cols = rows - jnp.sum(u**2, 1), cols - jnp.sum(v**2, 1)
        return Linearised(Blockwise(u, v), rows, cols, jnp.sum(form * moments) / 2)

    def distance(self, moments: Array, other: Array, mass: Array) -> Array:
        """The largest difference, in the moments' own sizes."""
        sizes = jnp.sqrt(jnp.maximum(other.diagonal(), mass))
        return jnp.max(abs(moments - other) / (sizes * sizes[:, None]))

    def leverage(self, sharpness: Array) -> Array:
        """About the L1 distance between plans whose moments differ by 1: radii over their blur."""
        return jnp.sqrt(1 + 10 * sharpness)
