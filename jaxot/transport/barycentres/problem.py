"""A barycentre as one problem for the engine, whose rows are the support once for each input."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxot.core.trees import pytree
from jaxot.costs.stack import Stack
from jaxot.engine.attempts import PLAIN, Effort, Task
from jaxot.engine.driver import Progress
from jaxot.engine.implicit import at_optimum, differentiable_columns
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.marginals import Marginal
from jaxot.engine.options import Options
from jaxot.engine.shared import Shared
from jaxot.transport.barycentres.inputs import Inputs


@pytree
class Agreement:
    """Its methods take `logs`, those of the measure against which entropy is taken."""

    cost: Stack
    inputs: Inputs
    epsilon: Array
    reached: Array
    """The places of the support that may hold mass."""
    scale: Array
    cold: Array

    def problem(self, logs: Array) -> Problem:
        rows = Shared.of(self.inputs.weights, jax.nn.softmax(logs, where=self.reached))
        return Problem(self.cost, rows, Marginal(self.inputs.together), self.epsilon)

    def solved(
        self, logs: Array, g: Any, tol: Array, max_steps: Any, effort: Effort | None = None
    ) -> tuple[Progress, Array]:
        """`Task.solve` from the inputs' potential `g`, if there is one. It has no derivative.

        Given an `effort`, the walk gives up in time for a careful one.
        """
        hasty = effort is not None
        task = Task(Options(), self.scale, self.cold, g, False, hasty, effort or PLAIN)
        return task.solve(self.problem(logs).floored(), tol, max_steps)

    def mass(self, logs: Array, dual: Dual, diff: str = "reverse") -> Array:
        """The barycentre, with its derivatives."""
        problem = self.problem(logs).floored()
        at = problem.kernel(dual).with_fitted_rows(differentiable_columns(problem, dual, diff))
        return at.row_sums.reshape(self.cost.count, -1).sum(0)

    def value(self, logs: Array, dual: Dual, objective: Array) -> Array:
        """The value less `epsilon <mass, logs>`, from the dual `objective`."""
        problem, weights = self.problem(logs), self.inputs.together
        t = differentiable_columns(problem.floored(), dual)
        value = at_optimum(_with_fitted_rows, problem, dual._replace(t=t), objective)
        entropy = jnp.sum(weights * jnp.log(jnp.where(weights > 0, weights, 1)))
        constants = entropy - jax.nn.logsumexp(logs, where=self.reached)
        return value + self.epsilon * constants


def _with_fitted_rows(problem: Problem, dual: Dual) -> Array:
    """The rows' constraint holds the inputs' weights, so its derivative is the fitting's."""
    kernel = problem.kernel(dual)
    s = kernel.rows.respond(kernel.dot(kernel.cols.scaling(dual.t)))
    return kernel.rows.payoffs(s).sum() + kernel.cols.payoffs(dual.t).sum() - problem.epsilon
