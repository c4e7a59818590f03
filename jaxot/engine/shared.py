"""The marginal of a barycentre: the blocks of a stack must agree on sums that are otherwise free.

The weighted mean of the blocks' potentials is then the same at every place. Fitting the side is a
step of iterated Bregman projections, and Newton's step keeps to that constraint.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import ratio, reciprocal
from jaxot.core.trees import pytree
from jaxot.engine.marginals import Marginal


class _Agreement(NamedTuple):
    shares: Array
    """(k, 1): each block's weight."""
    alone: Array

    def inverse(self, diagonal: Array, pull: Array) -> Array:
        """The diagonal is that of agreeing sums."""
        mass, pull = (v.reshape(len(self.shares), -1) for v in (diagonal, pull))
        own = (pull * reciprocal(self.shares) - pull.sum(0)) * reciprocal(mass.sum(0))
        return (own + pull.sum() / mass.sum()).ravel()


@pytree
class Shared(Marginal):
    """`weights` are each block's share times one measure, against which entropy is taken."""

    is_separable: ClassVar[bool] = False
    shares: Array
    """(k, 1), with the sum 1."""

    @classmethod
    def of(cls, shares: Array, reference: Array) -> Self:
        return cls(jnp.outer(shares, reference).ravel(), shares[:, None])

    def floored(self) -> Self:
        return self

    def by_block(self, values: Any) -> Array:
        return values.reshape(len(self.shares), -1)

    def _mass(self, logs: Array) -> Array:
        """The measure in proportion to the reference times the blocks' geometric mean."""
        reference = self.by_block(self.weights).sum(0)
        logs = jnp.sum(self.shares * self.by_block(logs), 0)
        logs += jnp.log(jnp.where(reference > 0, reference, 1))
        return jax.nn.softmax(logs, where=reference > 0) * reference.sum()

    def ties(self, s: Array, sums: Array) -> _Agreement:
        alone = jnp.broadcast_to(1 - self.shares, self.by_block(s).shape)
        return _Agreement(self.shares, alone.ravel())

    def demand(self, s: Array, sums: Array | None = None) -> Array:
        mass = self._mass(s) if sums is None else self.by_block(sums).sum(0)
        return (self.shares * mass * ratio(self.weights.sum(), mass.sum())).ravel()

    def gain(self, s: Array, change: Array) -> Array:
        """Any agreeing sums would do. These leave out the places that only round."""
        return self.demand(s) * change

    def payoffs(self, s: Array | float) -> Array:
        s = s + jnp.zeros_like(self.weights)
        return self.demand(s) * (self.base + self.epsilon * s)

    def _response(self, kernel_sums: Array) -> Array:
        logs, reference = self.by_block(jnp.log(kernel_sums)), self.by_block(self.weights).sum(0)
        # The potentials' common part goes first, or it would round the sums away.
        heights = jnp.sum(self.shares * self.by_block(self.base), 0)
        lowest = lax.stop_gradient(heights).min(where=reference > 0, initial=jnp.inf)
        depths = jnp.where(reference > 0, heights - lowest, 0) / self.epsilon
        mean = jnp.sum(self.shares * logs, 0) - depths
        return (mean - jax.nn.logsumexp(mean, b=reference / reference.sum()) - logs).ravel()
