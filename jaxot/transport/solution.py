"""The result of entropic transport."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxot.balancing.pattern import within
from jaxot.core.buckets import cut_both, cut_vectors
from jaxot.core.status import Status
from jaxot.core.trees import pytree
from jaxot.core.xla import isolated
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense, Form
from jaxot.costs.padding import cut_form
from jaxot.engine.driver import History
from jaxot.engine.kernel import Dual, Problem
from jaxot.transport.plans import PlanResult, for_each_member


def written_out(cost: Form) -> Form:
    """Few costs between points as a matrix, with the same bits for a solver and for its result."""
    small = isinstance(cost, Blockwise) and cost.is_storable
    return isolated(Blockwise.stored, cost) if small else cost


@pytree
class Solution(PlanResult):
    """The plan `P = a b^T exp((f + g - C) / epsilon)` and what is known of it.

    Attributes:
        f: (n,) row potential; 0 for padding. Without `rho`, `<a, f> = <b, g>`.
        g: (m,) column potential.
        epsilon: the regularisation that was used.
        value: `<P, C> + epsilon KL(P | a b^T)`, with the penalties of `rho` if there are any.
        marginal_error: the L1 error of both marginals of `plan()` over the mass of `a`.
        tol: the tolerance that was applied.
        dropped_mass: a bound on the share of mass on pairs outside a moving support, else 0.
        history: error, step size and epsilon at each step, if asked for.
    """

    epsilon: Array
    value: Array
    marginal_error: Array
    tol: Array
    dropped_mass: Array
    history: History | None
    _problem: Problem = dataclasses.field(repr=False)
    _blocks: Array | None = dataclasses.field(repr=False)
    _dual: Dual = dataclasses.field(repr=False)

    @property
    def transport_cost(self) -> Array:
        """`<P, C>`."""
        return self._worker()._transport_cost()

    @for_each_member
    def _transport_cost(self) -> Array:
        return self._matrix(lambda cost: cost).sum(1).sum()

    def _unpadded(self, n: int, m: int, slots: int | None, given: Any = None) -> "Solution":
        """With the shapes that it has under `jit`, so that it can start a loop there.

        A JAX array that was `given` as the cost gives the same plan as a copy, and is kept instead.
        """
        problem, (f, g, s, t), blocks = self._problem, self._dual, self._blocks
        sides = (problem.rows, f, s), (problem.cols, g, t)
        (rows, f, s), (cols, g, t) = map(cut_vectors, sides, (n, m))
        is_given = isinstance(given, Array) and isinstance(problem.cost, Dense)
        cost = Dense(given) if is_given else cut_form(problem.cost, n, m, slots)
        problem = Problem(cost, rows, cols, problem.epsilon)
        blocks = None if blocks is None else cut_both(blocks, len(self.f), n, m)
        return self._cut(n, m, _problem=problem, _blocks=blocks, _dual=Dual(f, g, s, t))

    def _listed(self) -> Form:
        return self._problem.cost

    def _matrix(self, times: Callable[[Array], Array] | None = None) -> Form:
        """Costs between points are computed anew, so that results stay small."""
        problem = self._problem.on(written_out(self._problem.cost))
        return within(self._blocks, problem).plan(self._dual, times)

    def _weights(self) -> tuple[Array, Array]:
        return self._problem.weights

    def _advice(self, status: Status) -> str:
        if status == Status.SUPPORT_TOO_SMALL:
            # What a support drops falls about as exp(-reach / epsilon), and k grows with reach.
            shrink = jnp.log(jnp.clip(self.dropped_mass, self.tol, 0.5)) / jnp.log(self.tol) / 1.5
            return (
                f"up to {self.dropped_mass:.3g} of the mass lies outside the support, against a "
                f"tolerance of {self.tol:.3g}; try epsilon={shrink * self.epsilon:.3g}, or a "
                f"support {shrink**-1.5:.0f} times as large"
            )
        return (
            f"{super()._advice(status)} (marginal error {self.marginal_error:.3g} against "
            f"{self.tol:.3g} after {self.steps} steps, at epsilon {self.epsilon:.3g})"
        )
