"""What the rows, or the columns, of a plan are asked to sum to.

A line with weight `a` and potential `base + epsilon * s` is scaled by `a * exp(s)`. Each kind of
marginal states its part of the dual problem in that log-scaling `s`. The two sides may differ.
"""

import dataclasses
import math
from typing import ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import roundoff, saturating, tiny
from jaxot.core.trees import pytree

NOISE = 200  # Roundings of the mass within which its errors may be noise. Not tuned.


class Ties(Protocol):
    """Constraints under which the log-scalings of a side move."""

    @property
    def alone(self) -> Array:
        """How far each line moves by itself, from 0 to 1."""

    def inverse(self, diagonal: Array, pull: Array) -> Array:
        """The allowed move that minimises `diagonal * move**2 / 2 - pull * move`."""


@pytree
class Marginal:
    """Sums that equal the weights. A zero weight is padding."""

    binding: ClassVar[bool] = True
    """Whether the sums must hold at any price, so that a problem can be infeasible."""
    is_separable: ClassVar[bool] = True
    """Whether each line responds by itself."""
    weights: Array
    base: Array | float = dataclasses.field(default=0.0, kw_only=True)
    epsilon: Array | float = dataclasses.field(default=1.0, kw_only=True)

    @property
    def live(self) -> Array:
        return self.weights > 0

    @property
    def is_exact(self) -> Array | bool:
        return self.binding

    @property
    def has_gauge(self) -> Array | bool:
        """Whether a constant added to the potential only scales the demand."""
        return True

    @property
    def stiffness(self) -> Array | float:
        """The rise of the potential that cuts the demand by the factor e."""
        return math.inf

    @property
    def spare(self) -> Array | float:
        """The weight that the sums leave unused."""
        return 0.0

    def log_mass(self, potential: Array, unit: Array) -> Array:
        """Of the whole demand at this potential, in `unit`s."""
        return jnp.log((self.weights.sum() - self.spare) / unit)

    def floored(self) -> Self:
        """With vanishing weights raised, in all by less than the mass's rounding.

        Their products would underflow, and their potentials run away unseen by any tolerance.
        A line that may exceed its weight can matter however light it is.
        """
        weights = lax.stop_gradient(self.weights)
        floor = weights.sum() * (roundoff(weights) / (8 * len(weights)))
        added = jnp.where(self.live & self.is_exact, jnp.maximum(floor - weights, 0), 0)
        return dataclasses.replace(self, weights=self.weights + added)

    def cold(self, offsets: Array) -> Array:
        """The potential at the top of a path, given the lines' mean costs."""
        return offsets if self.binding else self.cap(jnp.zeros_like(offsets))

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

    def extended(self, softmin: Array, potential: Array, epsilon: Array) -> Array:
        """Up to a constant, `fitted` for further lines beside those that have this `potential`."""
        return softmin / (1 + epsilon / self.stiffness)

    def ties(self, s: Array, sums: Array) -> Ties | None:
        """Those that hold near `s`, where the lines have these sums."""
        return None

    def admitted(self, s: Array, sums: Array, change: Array) -> Array:
        """As much of a change along the `ties` as meets no further one."""
        return change

    def settled(self, s: Array) -> tuple[Array, Array]:
        """`base` and `s`, split so that the `ties` hold at any epsilon."""
        return jnp.asarray(self.base), s

    def share(self, sums: Array) -> Array | float:
        """The share of the weights that these sums move, as far as a tolerance can follow it."""
        return 1.0

    def scaling(self, s: Array) -> Array:
        return self.weights * jnp.exp(s)

    def demand(self, s: Array, sums: Array | None = None) -> Array:
        """The sums that are optimal at `s`. Where there is a choice, those nearest to `sums`."""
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
        floor = tiny(kernel_sums) ** 0.75
        return jnp.where(self.live, self._response(jnp.maximum(kernel_sums, floor)), 0)

    def _response(self, kernel_sums: Array) -> Array:
        return -jnp.log(kernel_sums)


@pytree
class Relaxed(Marginal):
    """Sums that may leave the weights at the price `rho * KL(sums | weights)`, which may be +inf.

    Potentials count from `origin`, as if that much were taken off every cost.
    """

    binding: ClassVar[bool] = False
    rho: Array
    origin: Array | float = 0.0

    @property
    def is_exact(self) -> Array:
        return self.rho == jnp.inf

    @property
    def stiffness(self) -> Array:
        return self.rho

    def log_mass(self, potential: Array, unit: Array) -> Array:
        return jax.nn.logsumexp((self.origin - potential) / self.rho, b=self.weights / unit)

    def cap(self, potential: Array) -> Array:
        vanished = -math.log(tiny(potential))
        return super().cap(jnp.minimum(potential, self.origin + vanished * self.rho))

    def share(self, sums: Array) -> Array:
        return jnp.clip(sums.sum() / self.weights.sum(), tiny(sums) ** 0.85, 1)

    def _potential(self, s: Array | float) -> Array:
        """0 for padding, whose potential may lie far under the origin."""
        return jnp.where(self.live, (self.base - self.origin) + self.epsilon * s, 0)

    def _exponent(self, s: Array | float) -> Array:
        return -self._potential(s) / self.rho

    def demand(self, s: Array, sums: Array | None = None) -> Array:
        return self.weights * jnp.exp(self._exponent(s))

    def curvature(self, s: Array) -> Array:
        return self.demand(s) * (self.epsilon / self.rho)

    def gain(self, s: Array, change: Array) -> Array:
        larger = self.demand(jnp.minimum(s, s + change))
        return jnp.sign(change) * larger * saturating(abs(change), self.rho / self.epsilon)

    def payoffs(self, s: Array | float) -> Array:
        return self.weights * saturating(self._potential(s), self.rho)

    def _response(self, kernel_sums: Array) -> Array:
        return (self._exponent(0.0) - jnp.log(kernel_sums)) / (1 + self.epsilon / self.rho)


@pytree
class Capped(Marginal):
    """Sums up to the weights, where each unit left over costs `ceiling` (which may be +inf)."""

    binding: ClassVar[bool] = False
    ceiling: Array

    @property
    def has_gauge(self) -> Array:
        return self.ceiling == jnp.inf

    def cold(self, offsets: Array) -> Array:
        return jnp.where(self.ceiling == jnp.inf, offsets, super().cold(offsets))

    def cap(self, potential: Array) -> Array:
        return super().cap(jnp.minimum(potential, self.ceiling))

    def share(self, sums: Array) -> Array:
        noise = NOISE * roundoff(sums)
        return jnp.clip(sums.sum() / self.weights.sum(), noise, 1)

    def _unused(self, s: Array | float) -> Array:
        never = ~self.live | (self.ceiling == jnp.inf)
        headroom = jnp.where(never, 0, self.ceiling - self.base) / self.epsilon
        return jnp.where(never, 0, jnp.exp(s - headroom))

    def demand(self, s: Array, sums: Array | None = None) -> Array:
        return self.weights * (1 - self._unused(s))

    def curvature(self, s: Array) -> Array:
        return self.weights * self._unused(s)

    def gain(self, s: Array, change: Array) -> Array:
        return self.weights * (change - self._unused(s) * jnp.expm1(change))

    def payoffs(self, s: Array | float) -> Array:
        return super().payoffs(s) - self.epsilon * self.weights * self._unused(s)

    def _response(self, kernel_sums: Array) -> Array:
        return -jnp.log(kernel_sums + self._unused(0.0))
