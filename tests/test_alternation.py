"""The alternation on a coupling that has nothing to do with poses: a barycentre's free points."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from checks import central_difference, random_like

import jaxot
from jaxot.core.trees import pytree
from jaxot.costs.forms import Dense
from jaxot.engine import alternation
from jaxot.engine.alternation import Balanced, Coupling, Iterate, Tuning, judged, newton
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.marginals import Marginal

RANDOM = np.random.default_rng(0)
CLOUDS = RANDOM.normal(size=(2, 9, 2)) * [2, 1]
START, COTANGENT = RANDOM.normal(size=(2, 4, 2))
EPSILON = 0.5


@pytree
class Barycentre(Coupling):
    """Four points that are as near as can be to each of a stack of clouds."""

    clouds: jax.Array

    def problem(self, points, cloud):
        cost = Dense(jaxot.sqeuclidean(points[:, None], cloud[None]))
        return Problem(cost, Marginal(jnp.ones(4) / 4), Marginal(jnp.ones(9) / 9), EPSILON)

    def balance(self, points, tuning, before, tol):
        def onto(cloud, dual):
            problem = self.problem(points, cloud)
            start = Progress.at(problem, dual.potentials(EPSILON)[1])
            end = newton(before, tol)(problem, start)
            return problem.plan(end.dual).dot(cloud), end.dual, *judged(end, tol)

        sums, duals, usable, accurate = jax.vmap(onto)(self.clouds, before.memo)
        return Balanced(sums, duals, usable.all(), accurate.all())

    def update(self, points, tuning, sums):
        return 4 * sums.mean(0), 4 * sums.mean(0)

    def gradient(self, points, end):
        def sums(cloud, dual):
            return alternation.differentiable_plan(self.problem(points, cloud), dual).dot(cloud)

        return points - 4 * jax.vmap(sums)(self.clouds, end.memo).mean(0)


@jax.jit
def settle(clouds):
    duals = Dual(*(jnp.zeros((2, size)) for size in (4, 9, 4, 9)))
    start = Iterate.start(START, Tuning(jnp.asarray(EPSILON)), duals)
    return alternation.alternate(Barycentre(clouds), start, jnp.asarray(1e-12), 200)


def test_a_barycentre_is_stationary_and_has_the_derivative_of_differences():
    end = settle(CLOUDS)
    assert end.status == jaxot.Status.CONVERGED and end.steps < 60
    plans = [
        ot.sinkhorn([], [], ot.dist(np.asarray(end.unknowns), cloud), EPSILON, stopThr=1e-13)
        for cloud in CLOUDS
    ]
    np.testing.assert_allclose(end.unknowns, 4 * np.mean(plans @ CLOUDS, 0), atol=1e-9)

    def score(clouds):
        return jnp.sum(alternation.with_derivative(Barycentre(clouds), end) * COTANGENT)

    change = random_like(CLOUDS, 1)
    moved = central_difference(lambda clouds: settle(clouds).unknowns, CLOUDS, change, 1e-5)
    slope = jnp.sum(jax.jit(jax.grad(score))(CLOUDS) * change)
    assert slope == pytest.approx(float(jnp.sum(moved * COTANGENT)), rel=1e-6)


@pytree
class Quadratic(Coupling):
    """The gradient `matrix @ unknowns - offset`, with no plan at all."""

    matrix: jax.Array
    offset: jax.Array
    balance = update = None

    def gradient(self, unknowns, end):
        return self.matrix @ unknowns - self.offset


def test_a_free_motion_has_no_derivative_and_a_failed_solve_gives_nan():
    end = Iterate.start(jnp.zeros(3), Tuning(jnp.ones(())), None)

    @jax.jit
    @jax.grad
    def slope(offset, matrix):
        return alternation.with_derivative(Quadratic(matrix, offset), end).sum()

    turn = np.linalg.qr(RANDOM.normal(size=(3, 3)))[0]
    for values in [2, 0.3, 1e-5], [1, -0.2, 0.5], [2, 0.3, 0], [0, 0, 0]:
        matrix = turn * values @ turn.T
        expected = np.linalg.pinv(matrix, 1e-12).sum(1)
        np.testing.assert_allclose(slope(np.zeros(3), matrix), expected, rtol=1e-7)
    assert np.isnan(slope(np.zeros(3), np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]]))).all()
