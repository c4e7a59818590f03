"""The barycentre of clouds, whose own points are free to move."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.checks import Maybe, as_array, as_real, as_size, float_type, given_or, positive
from jaxot.core.numerics import ByType, matmul, root
from jaxot.core.programs import program
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Fault, Result, any_fault, first_status, report
from jaxot.core.trees import poison, pytree
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.stack import Stack
from jaxot.engine.alternation import (
    Balanced,
    Coupling,
    Iterate,
    Tuning,
    along_path,
    alternate,
    differentiable_plan,
    judged,
    with_derivative,
)
from jaxot.engine.driver import Progress
from jaxot.engine.implicit import at_optimum, differentiable
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal
from jaxot.engine.options import Options
from jaxot.spatial.kdtree import evenly
from jaxot.transport.barycentres.inputs import Inputs, stacked

_TOL = ByType(float32=1e-3, float64=1e-6)  # The default move, in radii of the clouds.


@pytree
class FreeBarycenter(Result):
    """Points of equal mass.

    Attributes:
        points: (size, d).
        value: the weighted sum of `solve`'s values between these points and each cloud.
        epsilon: the regularisation that was used.
    """

    points: Array
    value: Array
    epsilon: Array


def free_barycenter(
    clouds: ArrayLike | Sequence[ArrayLike],
    masses: ArrayLike | Sequence[ArrayLike] | None = None,
    weights: ArrayLike | None = None,
    *,
    size: int | None = None,
    epsilon: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    init: FreeBarycenter | ArrayLike | None = None,
) -> FreeBarycenter:
    """Move points until the weighted sum of their entropic costs to the clouds is stationary.

    Args:
        clouds: (k, n, d) points, or a list of clouds that may differ in size.
        masses: those of each cloud's points, by default uniform. Their totals must agree.
        weights: (k,), by default equal. A cloud of weight zero is padding.
        size: the number of points: by default that of `init`, or else of the smallest cloud.
        epsilon: the regularisation, by default the clouds' variance over `size`.
        tol: bound on the points' last move, in the clouds' radius: 1e-6, or 1e-3 in float32.
        max_steps: bound on the rounds.
        init: an earlier result, or (size, d) points to start from.

    >>> x = jnp.array([[0.0, 0.0], [0.0, 2.0]])
    >>> free_barycenter([x, x + 2], epsilon=0.1).points.round(3).tolist()
    [[1.0, 1.0], [1.0, 3.0]]
    """
    each = [as_real("clouds", cloud) for cloud in clouds]  # type: ignore[union-attr]
    if len({c.shape[1:] for c in each}) != 1 or each[0].ndim != 2:
        raise ValueError(f"clouds must be (n, d) with one d, not {[c.shape for c in each]}")
    sizes, dtype = [len(cloud) for cloud in each], float_type(*each)
    masses = [np.ones(n) / max(n, 1) for n in sizes] if masses is None else masses
    inputs = Inputs.checked(masses, weights, sizes, dtype)
    start = None if init is None else as_array(getattr(init, "points", init), dtype)
    size = as_size("size", given_or(size, min(sizes) if start is None else len(start)))
    if start is not None and start.shape != (size, each[0].shape[1]):
        raise ValueError(f"init must have shape {(size, each[0].shape[1])}, not {start.shape}")
    options = Options(epsilon=epsilon, tol=tol, max_steps=max_steps).checked(dtype)
    together = stacked([as_array(cloud, dtype) for cloud in each])
    return report(_free_barycenter(together, inputs, options, start, size=size))


@pytree
class _Means(Coupling):
    """Each point moves to the mean of where it goes. The clouds are centred, with radius 1."""

    clouds: Array
    inputs: Inputs
    epsilon: Array

    def problem(self, points: Array) -> Problem:
        blocks = Blockwise(jnp.broadcast_to(points, (len(self.clouds), *points.shape)), self.clouds)
        rows = jnp.repeat(self.inputs.weights, len(points)) / len(points)
        cost = Stack(blocks, len(self.clouds)).stored_if_small()
        return Problem(cost, Marginal(rows), Marginal(self.inputs.together), self.epsilon)

    def means(self, plan: Any, points: Array) -> Array:
        ends = jnp.pad(jnp.concatenate(self.clouds), [(0, 0), (0, 1)], constant_values=1)
        sums = plan.dot(ends).reshape(len(self.clouds), len(points), -1).sum(0)
        return sums[:, :-1] / sums[:, -1:]

    def balance(self, points: Array, tuning: Any, before: Iterate, tol: Array) -> Balanced:
        problem, g = self.problem(points), before.memo.dual.potentials(self.epsilon)[1]
        end = along_path(problem, Maybe(g, before.steps > 0), jnp.ones_like(tol), before, tol)
        return Balanced(self.means(problem.plan(end.dual), points), end, *judged(end, tol))

    def update(self, points: Array, tuning: Any, means: Array) -> tuple[Array, Array]:
        return means, means

    def metric(self) -> Any:
        return lambda changes: changes / changes.shape[-2]

    def gradient(self, points: Array, end: Iterate) -> Array:
        problem = self.problem(points).floored()
        return points - self.means(differentiable_plan(problem, end.memo.dual), points)


@program
@on_any_mesh
def _free_barycenter(
    clouds: Array, given: Inputs, options: Options, init: Array | None, *, size: int
) -> FreeBarycenter:
    inputs, total, faults = given.resolved()
    live, shares = inputs.masses[..., None] > 0, inputs.weights
    clouds = jnp.where(live, clouds, 0)
    centres = matmul(inputs.masses[:, None], clouds)
    centre, clouds = matmul(shares, centres[:, 0]), jnp.where(live, clouds - centres, 0)
    variance = lax.stop_gradient(jnp.sum(inputs.together * jnp.sum(clouds**2, 2).ravel()))
    variance = jnp.where(variance == 0, 1, variance)
    epsilon, radius = given_or(options.epsilon, variance / size), root(variance)
    wrong = ~jnp.isfinite(variance + (0 if init is None else init.var()))
    faults += [Fault("a point is NaN, infinite or too large to square", wrong), *options.faults()]
    faults.append(positive("epsilon", epsilon).only_if(~wrong))

    coupling = _Means(clouds / radius, inputs, epsilon / variance)
    fixed = lax.stop_gradient(coupling)
    points = _spread_out(fixed, size) if init is None else (init - centre) / radius
    points, tol = lax.stop_gradient((points, given_or(options.tol, _TOL.of(radius.dtype))))
    first = Progress.at(fixed.problem(points), jnp.zeros_like(inputs.together))
    start = Iterate.start(points, Tuning(fixed.epsilon), first)
    end = alternate(
        fixed,
        start,
        jnp.asarray(tol, radius.dtype),
        options.step_limit(fixed.problem(points).cost, faults),
    )
    points = with_derivative(coupling, end._replace(unknowns=end.planned))

    problem = coupling.problem(points)
    known = lax.stop_gradient(problem).objective(end.memo.dual)
    dual = differentiable(problem.floored(), end.memo.dual, for_plan=True)
    value = variance * at_optimum(Problem.objective, problem, dual, known)
    value += jnp.sum(shares * jnp.sum((centres[:, 0] - centre) ** 2, 1))
    # The stack's weights hold each share twice, where a cloud's own problem has the total twice.
    entropy = jnp.sum(shares * jnp.log(jnp.where(shares > 0, shares, 1)))
    value += epsilon * (entropy + total - jnp.log(total))
    numbers = centre + radius * points, total * given.weights.sum() * value
    status = first_status(otherwise=end.status, faults=faults)
    return FreeBarycenter(status, end.steps, faults, *poison(numbers, any_fault(faults)), epsilon)


def _spread_out(coupling: _Means, size: int) -> Array:
    """Points all over the clouds. Any that coincided would never part."""
    points = jnp.concatenate(coupling.clouds)
    chosen = points[evenly(points, coupling.inputs.together, size)]
    return chosen + jax.random.normal(jax.random.key(0), chosen.shape, chosen.dtype) / (10 * size)
