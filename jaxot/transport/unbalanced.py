"""Unbalanced problems, restated so that their potentials are small and their mass is not.

Scaling the weights of a side by `exp(lean / (rho + epsilon))`, and those of the other likewise
with `-lean`, changes no plan. Taking `origin` off every cost multiplies the plan by
`exp(origin / (rho[0] + rho[1] + epsilon))`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import ratio, saturating
from jaxot.costs.forms import Form
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Relaxed

_LOWEST_LOG = 10  # Of the plan's factor that is left in, so that most problems are not shifted.


class Restated(NamedTuple):
    """The caller's weights and both penalties, and the constants that restate them."""

    a: Array
    b: Array
    rho: Array
    epsilon: Array
    log_tilts: Array
    """The logarithms of the factors on `a` and on `b`."""
    leans: Array
    """What those factors add to the two potentials."""
    origin: Array

    @classmethod
    def of(cls, cost: Form, a: Array, b: Array, rho: Array, epsilon: Array) -> "Restated":
        """With equal totals, and a plan that does not underflow as a whole."""
        rho = jnp.broadcast_to(rho, (2,))
        fixed, totals = lax.stop_gradient((cost, (a.sum(), b.sum())))
        least = fixed.c_transform(jnp.zeros_like(b), axis=1).min()
        least -= _LOWEST_LOG * lax.stop_gradient(rho.sum() + epsilon)
        origin = jnp.where((least > 0) & (least < jnp.inf), least, 0)
        softness = 1 / (rho + epsilon)
        lean = ratio(2 * jnp.log(jnp.sqrt(totals[1]) / jnp.sqrt(totals[0])), softness.sum())
        leans = jnp.stack([lean, -lean])
        return cls(a, b, rho, epsilon, leans * softness, leans * (1 - epsilon * softness), origin)

    @property
    def tilts(self) -> Array:
        return jnp.exp(self.log_tilts)

    def problem(self, cost: Form) -> Problem:
        rows = Relaxed(self.a * self.tilts[0], self.rho[0], self.origin)
        return Problem(cost, rows, Relaxed(self.b * self.tilts[1], self.rho[1]), self.epsilon)

    @property
    def log_factor(self) -> Array:
        """Of the caller's plan over the restated one. It is 0 if a side is exact."""
        return -self.origin / (self.rho.sum() + self.epsilon)

    @property
    def shifts(self) -> Array:
        """The caller's potentials less the restated ones, `origin` apart."""
        return -jnp.where(self.rho < jnp.inf, self.rho, 0) * self.log_factor - self.leans

    def objective(self, restated: Array) -> Array:
        """The caller's dual objective, given the restated one."""
        totals = jnp.stack([self.a.sum(), self.b.sum()])
        left_behind = jnp.sum(totals * saturating(self.shifts, self.rho))
        return left_behind + jnp.exp(self.log_factor) * restated
