"""What later work plugs into the engine: a form of cost without entries, and any two marginals."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from checks import squared_distances

import jaxot
from jaxot.core.trees import pytree
from jaxot.costs.forms import Dense, Form
from jaxot.engine.attempts import follow
from jaxot.engine.implicit import differentiable
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Capped, Marginal, Relaxed
from jaxot.engine.multiscale import cold_start

RANDOM = np.random.default_rng(0)
A, B = RANDOM.dirichlet(np.ones(12), 2)
X, Y = RANDOM.normal(size=(2, 12, 2))
COST = squared_distances(X, Y)


@pytree
class Separable(Form):
    """`first[i, k] + second[j, l]` between the cells (i, j) and (k, l), or a kernel of that."""

    first: jax.Array
    second: jax.Array
    u: jax.Array | float = 1.0
    v: jax.Array | float = 1.0
    shape, dtype = (12, 12), np.dtype(float)

    @property
    def T(self):
        return Separable(self.first.T, self.second.T, self.v, self.u)

    def c_transform(self, potential, axis):
        cost = self if axis else self.T
        inner = (cost.second - potential.reshape(3, 1, 4)).min(2)
        return (cost.first[:, :, None] + inner).min(1).ravel()

    def spread(self, a, b, rough):
        return jnp.hypot(self.first.std(), self.second.std()), jnp.zeros_like(b)

    def kernel(self, f, g, epsilon, dtype, times=None):
        return Separable(*(jnp.exp(x / epsilon) for x in (-self.first, -self.second, f, g)))

    def dot(self, v):
        return self.u * (self.first @ (self.v * v).reshape(3, 4) @ self.second.T).ravel()

    def tdot(self, u):
        return self.T.dot(u)

    def squares(self, u, v):
        return jnp.zeros_like(v)


def solved(problem):
    progress = follow(problem, cold_start(problem), 1e-11, 200).progress
    return differentiable(problem, progress.dual), progress.converged


def test_a_form_needs_no_entries():
    def value(first, second):
        problem = Problem(Separable(first, second), Marginal(A), Marginal(B), jnp.array(0.05))
        dual, converged = solved(problem)
        return problem.objective(dual) + 0.05 + dual.s[0] - dual.s[1], (dual, converged)

    first, second = RANDOM.random((3, 3)), RANDOM.random((4, 4))
    run = jax.jit(jax.value_and_grad(value, has_aux=True))
    (_, (dual, converged)), gradient = run(first, second)
    whole = (first[:, None, :, None] + second[None, :, None, :]).reshape(12, 12)

    def reference(cost):
        plan, log = ot.sinkhorn(A, B, cost, 0.05, numItermax=10**5, stopThr=1e-15, log=True)
        logs = np.log(log["u"] / A)
        entropy = np.sum(plan * np.log(plan / np.outer(A, B)))
        return plan, np.sum(plan * cost) + 0.05 * entropy + logs[0] - logs[1]

    f, g = dual.potentials(0.05)
    assert converged
    plan = np.outer(A, B) * np.exp((f[:, None] + g - whole) / 0.05)
    np.testing.assert_allclose(plan, reference(whole)[0], atol=1e-9)
    direction = RANDOM.normal(size=(3, 3))
    nudge = 1e-6 * np.kron(direction, np.ones((4, 4)))
    slope = (reference(whole + nudge)[1] - reference(whole - nudge)[1]) / 2e-6
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("flipped", [False, True])
def test_one_side_may_be_exact_and_the_other_relaxed(flipped):
    problem = Problem(Dense(COST), Marginal(A), Relaxed(3 * B, jnp.array(0.7)), jnp.array(0.05))
    problem = problem.T if flipped else problem
    dual, converged = jax.jit(solved)(problem)
    plan = problem.plan(dual).todense()
    options = {"reg_type": "kl", "numItermax": 10**5, "stopThr": 1e-14}
    expected = ot.sinkhorn_unbalanced(A, 3 * B, COST, 0.05, (np.inf, 0.7), **options)
    assert converged
    np.testing.assert_allclose(plan.T if flipped else plan, expected, atol=1e-9)


def test_one_side_may_be_exact_and_the_other_capped():
    problem = Problem(Dense(COST), Marginal(A), Capped(2 * B, jnp.array(0.0)), jnp.array(1e-3))
    dual, converged = jax.jit(solved)(problem)
    plan = problem.plan(dual).todense()
    assert converged and np.all(plan.sum(0) <= 2 * B + 1e-10)
    np.testing.assert_allclose(plan.sum(1), A, atol=1e-10)
    optimum = ot.emd2(np.r_[A, 1], 2 * B, np.vstack([COST, np.zeros(12)]))
    assert np.sum(plan * COST) == pytest.approx(optimum, abs=1e-3)


def triangular(p, q):
    return jnp.where(p[0] < q[0], jnp.inf, (p[1] - q[1]) ** 2)


@pytest.mark.parametrize("metric", [jaxot.sqeuclidean, triangular])
def test_a_solution_from_points_holds_no_matrix_and_has_short_paths(metric):
    x, y = (np.c_[np.arange(12) // 4, cloud[:, 1]] for cloud in (X, Y))
    solution = jaxot.solve(jaxot.Points(x, y, metric))
    leaves = jax.tree.leaves_with_path(solution)
    assert max(np.size(leaf) for _, leaf in leaves) == x.size
    assert max(len(jax.tree_util.keystr(path)) for path, _ in leaves) < 32
    plan = solution.check().plan()
    np.testing.assert_allclose([plan.sum(0), plan.sum(1)], 1 / 12, atol=1e-9)
    assert metric is not triangular or not plan[x[:, :1] != y[:, 0]].any()
