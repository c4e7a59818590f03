"""The barycentre of Sinkhorn divergences (Janati, Cuturi and Gramfort, 2020).

It is the plain one against the measure `d` for which its mass is `d * (K d)`, with the kernel K of
the support. To find `d` is a deconvolution, so plain sweeps creep where Newton's steps do not.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.checks import Maybe
from jaxot.core.numerics import ByType, ratio, roundoff
from jaxot.core.status import Fault, Faults
from jaxot.core.trees import pytree
from jaxot.costs.forms import Form
from jaxot.costs.inputs import Checked, shape_and_type, to_form
from jaxot.costs.types import Edges, Points
from jaxot.engine.alternation import Balanced, Coupling, Iterate, Tuning, alternate, with_derivative
from jaxot.engine.driver import Progress
from jaxot.engine.implicit import at_optimum
from jaxot.engine.kernel import Dual
from jaxot.engine.linear import conjugate_gradient
from jaxot.transport.barycentres.problem import Agreement

DEBIASED_TOL = ByType(float32=1e-3, float64=1e-5)  # The default: finer detail is lost in the blur.
_STEP = 2 / 3  # The mass follows `d` too, which up to doubles the slope: this leaves a third.
_CG = 0.03, 60  # The tolerance and the most iterations of a step. More only sharpen noise.
_MOST_SHRINKING = 0.95  # Of an entry of `d` in one step.
_NEWTON_STEPS = 1000  # Of one round: as for a plain barycentre.


def own_cost(costs: list[Checked], sides: Any) -> tuple[Form, Faults]:
    """The cost from the support to itself, and its faults."""
    cost = costs[0]
    n, m, _ = shape_and_type(cost)
    if isinstance(cost, Points) and jnp.shape(cost.x)[1] == jnp.shape(cost.y)[1]:
        cost = Points(cost.y, cost.y, cost.metric, cost.constants)
    elif n != m or len(costs) > 1 or isinstance(cost, Points | Edges):
        raise ValueError(
            "debias needs the costs within the support: give Points, a Grid or one square array"
        )
    form, faults = to_form(cost, jnp.ones(m, bool), jnp.ones(m, bool), sides=sides)
    if not isinstance(cost, Points):
        values, slack = form.todense(), roundoff(form) ** 0.5
        slack *= abs(values).max(where=values < jnp.inf, initial=0)
        wrong = jnp.any(abs(values - values.T) > slack) | jnp.any(abs(values.diagonal()) > slack)
        faults.append(Fault("debias needs a symmetric cost with zeros on its diagonal", wrong))
    return form.stored_if_small(), faults


@pytree
class _Debiasing(Coupling):
    """The unknown is `log d`. A plan is the barycentre, and its memo the engine's progress."""

    accelerated = False
    agreement: Agreement
    own: Form
    warm: Array
    """Whether the first memo holds a caller's potential."""

    @property
    def kernel(self) -> Form:
        zeros = jnp.zeros(self.own.shape[0], self.own.dtype)
        return self.own.kernel(zeros, zeros, self.agreement.epsilon, self.own.dtype)

    def measure(self, logs: Array) -> Array:
        return jnp.where(self.agreement.reached, jnp.exp(logs), 0)

    def balance(self, logs: Array, tuning: Any, before: Iterate, tol: Array) -> Balanced:
        g = before.memo.dual.potentials(tuning.epsilon)[1]
        goal = jnp.clip(0.02 * before.move, tol / 10, 1e-2)
        end, _ = self.agreement.solved(
            logs, Maybe(g, self.warm | (before.steps > 0)), goal, _NEWTON_STEPS
        )
        return Balanced(self.agreement.mass(logs, end.dual), end, accurate=end.error <= tol)

    def update(self, logs: Array, tuning: Any, mass: Array) -> tuple[Array, Array]:
        """Coleman and Li's step for least squares in `d >= 0`, with the mass held."""
        kernel, d = self.kernel, self.measure(logs)
        sums = d * kernel.dot(d)
        pull, damping = mass - sums, abs(mass - sums) + roundoff(d) * sums

        def curvature(change: Array) -> Array:
            return d * kernel.dot(d * change)

        change = conjugate_gradient(
            lambda x: curvature(x) + damping * x, sums + damping, pull, *_CG
        )
        change = change.clip(-_MOST_SHRINKING, 1)
        size = ratio(jnp.sum(pull * change), jnp.sum(change * curvature(change)))
        logs = logs + jnp.log1p(jnp.clip(_STEP * size, 0, 1) * change)
        return (jnp.maximum(logs, logs.max() + 2 * jnp.log(roundoff(d))),) * 2

    def move(self, logs: Array, best: Array, mass: Array) -> Array:
        """The L1 error, and what places that hold too little would gain by growing."""
        d = self.measure(logs)
        short = ratio(mass, d) - self.kernel.dot(d)
        return jnp.sum(d * abs(short) + jnp.maximum(short, 0) ** 2)

    def gradient(self, logs: Array, end: Iterate) -> Array:
        """Detail that the error of the answer leaves open is held still."""
        d, mass = self.measure(logs), self.agreement.mass(logs, end.memo.dual, "forward")
        held = lax.stop_gradient(end.move * mass) * (logs - lax.stop_gradient(logs))
        return d * self.kernel.dot(d) - mass + held

    def whitened(self, gradient: Array, end: Iterate) -> Array:
        d = self.measure(end.planned)
        return ratio(gradient, jnp.sqrt(d * self.kernel.dot(d)))


def debiased(
    agreement: Agreement, own: Form, g: Array | None, logs: Array, tol: Array, max_steps: Array
) -> tuple[Array, Progress, Array]:
    """`log d` with its derivatives, the end for it, and its error."""
    coupling = _Debiasing(agreement, own, jnp.array(g is not None))
    fixed, logs, g = lax.stop_gradient((coupling, logs, agreement.cold if g is None else g))
    d = fixed.measure(logs - logs.max())
    logs -= logs.max() + jnp.log(jnp.sum(d * fixed.kernel.dot(d))) / 2
    first = Progress.at(fixed.agreement.problem(logs), g)
    start = Iterate.start(logs, Tuning(fixed.agreement.epsilon), first)
    end = alternate(fixed, start, 0.85 * tol, max_steps)
    logs = with_derivative(coupling, end._replace(unknowns=end.planned))
    return logs, end.memo._replace(status=end.status, steps=end.steps), end.move


def debiased_value(agreement: Agreement, own: Form, logs: Array, dual: Dual, known: Array) -> Array:
    """`Agreement.value` with the barycentre's own term, which makes it stationary in `logs`."""

    def value(params: Any, logs: Array) -> Array:
        coupling, *end = params
        d, epsilon = coupling.measure(logs), coupling.agreement.epsilon
        own_term = epsilon / 2 * jnp.sum(d * coupling.kernel.dot(d))
        return coupling.agreement.value(logs, *end) + own_term

    params = _Debiasing(agreement, own, jnp.array(True)), dual, known
    return at_optimum(value, params, logs, value(*lax.stop_gradient((params, logs))))
