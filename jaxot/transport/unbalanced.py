"""Unbalanced problems, restated so that their potentials are small and their mass is not.

Scaling `a` by `tilt` and `b` by its inverse changes no plan, and takes `rho log(tilt)` out of the
potentials. Taking `origin` off every cost multiplies the plan by `exp(origin / (2 rho + epsilon))`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.costs.forms import Form
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Relaxed

_LOWEST_LOG = 10  # Of the plan's factor that is left in, so that most problems are not shifted.


class Restated(NamedTuple):
    """The caller's weights and penalty, and the two constants that restate them."""

    a: Array
    b: Array
    rho: Array
    epsilon: Array
    tilt: Array
    origin: Array

    @classmethod
    def of(cls, cost: Form, a: Array, b: Array, rho: Array, epsilon: Array) -> "Restated":
        """With equal totals, and a plan that does not underflow as a whole."""
        fixed, totals = lax.stop_gradient((cost, (a.sum(), b.sum())))
        least = fixed.c_transform(jnp.zeros_like(b), axis=1).min()
        least -= _LOWEST_LOG * lax.stop_gradient(2 * rho + epsilon)
        origin = jnp.where((least > 0) & (least < jnp.inf), least, 0)
        return cls(a, b, rho, epsilon, jnp.sqrt(totals[1]) / jnp.sqrt(totals[0]), origin)

    def problem(self, cost: Form) -> Problem:
        rows = Relaxed(self.a * self.tilt, self.rho, self.origin)
        return Problem(cost, rows, Relaxed(self.b / self.tilt, self.rho), self.epsilon)

    @property
    def log_factor(self) -> Array:
        """Of the caller's plan over the restated one."""
        return -self.origin / (2 * self.rho + self.epsilon)

    @property
    def shifts(self) -> tuple[Array, Array]:
        """The caller's potentials less the restated ones, `origin` apart."""
        lean = jnp.log(self.tilt)
        return -self.rho * (self.log_factor + lean), -self.rho * (self.log_factor - lean)

    def objective(self, restated: Array) -> Array:
        """The caller's dual objective, given the restated one."""
        a, b, tilt = self.a.sum(), self.b.sum(), self.tilt
        unequal = (1 - tilt) * (a - b / tilt)
        left_behind = -jnp.expm1(self.log_factor) * (a * tilt + b / tilt)
        return self.rho * (unequal + left_behind) + jnp.exp(self.log_factor) * restated
