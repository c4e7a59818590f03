"""What the rows, or the columns, of a plan are asked to sum to.

A line with weight `a` and potential `base + epsilon * s` is scaled by `a * exp(s)`. Each kind of
marginal states its part of the dual problem in that log-scaling `s`.
"""

import dataclasses
import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxot.core.trees import pytree

# Below this many roundings of the weights, the mass that capped lines move is noise.
_CAPPED_NOISE = 200


@pytree
class Marginal:
    """Sums that equal the weights. A zero weight is padding."""

    exact: ClassVar[bool] = True
    weights: Array
    base: Array | float = dataclasses.field(default=0.0, kw_only=True)
    epsilon: Array | float = dataclasses.field(default=1.0, kw_only=True)

    @property
    def live(self) -> Array:
        return self.weights > 0

    def around(self, base: Array, epsilon: Array) -> Self:
        """This marginal with log-scalings measured from the potential `base`."""
        return dataclasses.replace(self, base=base, epsilon=epsilon)

    def cap(self, potential: Array) -> Array:
        """A finite potential for lines whose least cost is out of reach."""
        return jnp.where(self.live & (potential < jnp.inf), potential, 0)

    def fitted(self, softmin: Array, epsilon: Array) -> Array:
        """The best potential for lines that would sum to their weights at `softmin`."""
        base = self.cap(softmin)
        sums = jnp.where(softmin < jnp.inf, jnp.exp((base - softmin) / epsilon), 1)
        return base + epsilon * self.around(base, epsilon).respond(sums)

    def share(self, sums: Array) -> Array | float:
        """The share of the weights that these sums move, as far as a tolerance can follow it."""
        return 1.0

    def scaling(self, s: Array) -> Array:
        return self.weights * jnp.exp(s)

    def demand(self, s: Array) -> Array:
        """The sums that are optimal at `s`."""
        return self.weights

    def curvature(self, s: Array) -> Array:
        """Minus the derivative of `demand`."""
        return jnp.zeros_like(s)

    def gain(self, s: Array, change: Array) -> Array:
        """The integral of `demand` from `s` to `s + change`."""
        return self.weights * change

    def payoffs(self, s: Array | float) -> Array:
        """Each line's term of the dual objective."""
        return self.weights * (self.base + self.epsilon * s)

    def respond(self, kernel_sums: Array) -> Array:
        """The `s` at which lines meet their demand, given their sums before scaling."""
        floor = jnp.finfo(kernel_sums.dtype).tiny ** 0.75
        return jnp.where(self.live, self._response(jnp.maximum(kernel_sums, floor)), 0)

    def _response(self, kernel_sums: Array) -> Array:
        return -jnp.log(kernel_sums)


@pytree
class Relaxed(Marginal):
    """Sums that may leave the weights at the price `rho * KL(sums | weights)`.

    Potentials count from `origin`, as if that much were taken off every cost.
    """

    exact: ClassVar[bool] = False
    rho: Array
    origin: Array | float = 0.0

    def cap(self, potential: Array) -> Array:
        vanished = -math.log(jnp.finfo(potential.dtype).tiny)
        return super().cap(jnp.minimum(potential, self.origin + vanished * self.rho))

    def share(self, sums: Array) -> Array:
        return jnp.clip(sums.sum() / self.weights.sum(), jnp.finfo(sums.dtype).tiny ** 0.6, 1)

    def _exponent(self, s: Array | float) -> Array:
        return -(self.base - self.origin + self.epsilon * s) / self.rho

    def demand(self, s: Array) -> Array:
        return self.weights * jnp.exp(self._exponent(s))

    def curvature(self, s: Array) -> Array:
        return self.demand(s) * (self.epsilon / self.rho)

    def gain(self, s: Array, change: Array) -> Array:
        softness = self.epsilon / self.rho
        larger = self.demand(jnp.minimum(s, s + change))
        return -jnp.sign(change) * larger * jnp.expm1(-softness * abs(change)) / softness

    def payoffs(self, s: Array | float) -> Array:
        return self.weights * (-self.rho * jnp.expm1(self._exponent(s)))

    def _response(self, kernel_sums: Array) -> Array:
        return (self._exponent(0.0) - jnp.log(kernel_sums)) / (1 + self.epsilon / self.rho)


@pytree
class Capped(Marginal):
    """Sums up to the weights, where each unit left over costs `ceiling` (which may be +inf)."""

    exact: ClassVar[bool] = False
    ceiling: Array

    def cap(self, potential: Array) -> Array:
        return super().cap(jnp.minimum(potential, self.ceiling))

    def share(self, sums: Array) -> Array:
        noise = _CAPPED_NOISE * jnp.finfo(sums.dtype).eps
        return jnp.clip(sums.sum() / self.weights.sum(), noise, 1)

    def _unused(self, s: Array | float) -> Array:
        never = ~self.live | (self.ceiling == jnp.inf)
        headroom = jnp.where(never, 0, self.ceiling - self.base) / self.epsilon
        return jnp.where(never, 0, jnp.exp(s - headroom))

    def demand(self, s: Array) -> Array:
        return self.weights * (1 - self._unused(s))

    def curvature(self, s: Array) -> Array:
        return self.weights * self._unused(s)

    def gain(self, s: Array, change: Array) -> Array:
        return self.weights * (change - self._unused(s) * jnp.expm1(change))

    def payoffs(self, s: Array | float) -> Array:
        return super().payoffs(s) - self.epsilon * self.weights * self._unused(s)

    def _response(self, kernel_sums: Array) -> Array:
        return -jnp.log(kernel_sums + self._unused(0.0))
