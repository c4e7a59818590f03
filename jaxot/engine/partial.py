"""The marginal of partial transport: sums of at most the weights, with a given total.

Lines that are not full share the highest potential, the level. Fitting a side finds that level, and
Newton's step moves those lines as one.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import ratio, reciprocal, roundoff, tiny
from jaxot.core.trees import State, pytree, repeat
from jaxot.engine.marginals import Marginal

_NOISE = 8  # Roundings within which totals, or potentials, count as equal. Not tuned.
_MAX_FILLS = 100  # Rounds of the search for the level: a backstop, as five mostly do.
_HIGHEST_SCALING = 35  # Of a result's logarithms: a row's times a column's stays within float32.


class _Pool(NamedTuple):
    members: Array

    @property
    def alone(self) -> Array:
        return ~self.members

    def inverse(self, diagonal: Array, pull: Array) -> Array:
        together = pull.sum(where=self.members) * reciprocal(diagonal.sum(where=self.members))
        return jnp.where(self.members, together, pull * reciprocal(diagonal))


@pytree
class Partial(Marginal):
    """`mass` is at most the total of the weights."""

    binding: ClassVar[bool] = False
    is_separable: ClassVar[bool] = False
    mass: Array

    @property
    def spare(self) -> Array:
        return self.weights.sum() - self.mass

    @property
    def _noise(self) -> Array:
        return _NOISE * roundoff(self.mass) * self.mass

    def log_mass(self, potential: Array, unit: Array) -> Array:
        return jnp.log(self.mass / unit)

    def share(self, sums: Array) -> Array:
        return self.mass / self.weights.sum()

    def cap(self, potential: Array) -> Array:
        """At the least potential up to which the lines hold the mass: the level is near that."""
        finite = jnp.where(self.live & (potential < jnp.inf), potential, -jnp.inf)
        ranked, weights = lax.sort_key_val(potential, self.weights)
        enough = jnp.cumsum(weights) >= self.mass - self._noise
        level = jnp.minimum(ranked.min(where=enough, initial=jnp.inf), finite.max())
        return super().cap(jnp.minimum(potential, jnp.where(level > -jnp.inf, level, 0)))

    def extended(self, softmin: Array, potential: Array, epsilon: Array) -> Array:
        return jnp.minimum(softmin, potential.max(where=self.live, initial=-jnp.inf))

    def _heights(self, s: Array | float) -> Array:
        """The potentials, in epsilons over the highest base."""
        base = jnp.where(self.live, self.base, -jnp.inf)
        return lax.stop_gradient((base - base.max()) / self.epsilon + s)

    def _is_level(self, s: Array | float) -> Array:
        heights = self._heights(s)
        slack = _NOISE * roundoff(heights) * (1 + jnp.abs(s) + jnp.abs(heights.max()))
        return heights >= heights.max() - slack

    def ties(self, s: Array | float, sums: Array) -> _Pool:
        """A line at the level that has too much is free to sink."""
        level = self._is_level(s)
        short = level & (sums < self.weights)
        return _Pool(jnp.where(short.any(), short, level))

    def admitted(self, s: Array, sums: Array, change: Array) -> Array:
        """Lines stop at the level. One that holds next to nothing is pushed up before them."""
        heights, pool = self._heights(s), self.ties(s, sums)
        depths = heights.max() - heights
        is_light = sums.sum(where=pool.members) <= abs(self.demand(s, sums) - sums).sum()
        rise = (change - depths).max(where=pool.members | is_light, initial=-jnp.inf)
        return jnp.where(pool.members, rise, jnp.minimum(change, depths + rise))

    def settled(self, s: Array) -> tuple[Array, Array]:
        level, base = self._is_level(s), jnp.asarray(self.base)
        highest = lax.argmax(jnp.where(level, base, -jnp.inf), 0, jnp.int32)
        base, s = jnp.where(level, base[highest], base), jnp.where(level, s[highest], s)
        raised = jnp.where(s > _HIGHEST_SCALING, base + self.epsilon * s, base)
        return raised, s - (raised - base) / self.epsilon

    def demand(self, s: Array | float, sums: Array | None = None) -> Array:
        sums = jnp.zeros_like(self.weights) if sums is None else lax.stop_gradient(sums)
        pool = self.ties(s, sums)
        rest = self.mass - self.weights.sum(where=pool.alone)
        rest -= lax.stop_gradient(jnp.where(abs(rest) <= self._noise, rest, 0))
        shares = jnp.where(pool.members, sums + tiny(sums) ** 0.5 * self.weights, 0)
        return jnp.where(
            pool.alone, self.weights, rest * lax.stop_gradient(ratio(shares, shares.sum()))
        )

    def gain(self, s: Array, change: Array) -> Array:
        rise = self._heights(s + change).max() - self._heights(s).max()
        stays = self._is_level(s) & self._is_level(s + change)
        return self.weights * (jnp.where(stays, 0, change - rise) + self.share(s) * rise)

    def payoffs(self, s: Array | float) -> Array:
        return self.demand(s) * (self.base + self.epsilon * s)

    def _response(self, kernel_sums: Array) -> Array:
        """Each round fills the lines that are taken to be short, which raises the level."""
        full, floors = -jnp.log(kernel_sums), self._heights(0.0)
        heights = jnp.where(self.live, floors + full, 0)

        def fill(state: State) -> State:
            rest = self.mass - self.weights.sum(where=~state.short)
            held = jax.nn.logsumexp(-heights, b=self.weights, where=state.short)
            is_left = ((rest > self._noise) | (state.count == 0)) & state.short.any()
            level = jnp.log(jnp.maximum(rest, self._noise)) - held
            level = jnp.where(is_left, jnp.maximum(level, state.level), state.level)
            short = self.live & (heights > level)
            return State(level=level, short=short, more=is_left & jnp.any(short != state.short))

        start = {"level": jnp.full_like(self.mass, -jnp.inf), "short": floors == 0, "more": True}
        return jnp.minimum(full, repeat(fill, _MAX_FILLS, **start).level - floors)
