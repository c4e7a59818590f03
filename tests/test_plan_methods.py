"""Logarithms, sums, samples and maps of plans, and the cosine."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from checks import clouds, relative_error, squared_distances
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax
from scipy.stats import chisquare

import jaxot
from jaxot import Points

X, Y, A, B = clouds(0)
COST, EPSILON, KEY = squared_distances(X, Y), 0.05, jax.random.key(0)


def through_solve(scores):
    return -jaxot.solve(-scores, epsilon=1.0).log_plan()[0, 1]


def through_balance(scores):
    scaling = jaxot.balance(scores, log=True)
    return -(scaling.log_row[0] + scores[0, 1] + scaling.log_col[1])


@pytest.mark.parametrize(
    ("loss", "dtype"),
    [(through_solve, np.float64), (through_solve, np.float32), (through_balance, np.float32)],
)
def test_confident_logits_keep_a_gradient(loss, dtype):
    slope = jax.jit(jax.grad(loss))
    for confidence in 20, 200:
        gradient = np.asarray(slope(confidence * np.eye(4, dtype=dtype)))
        assert np.isfinite(gradient).all() and gradient[0, 1] < -0.5
    if dtype == np.float64:
        assert_allclose(slope(20 * np.eye(4))[0, 1], -0.75, rtol=1e-5)


def test_the_log_plan_is_finite_wherever_a_pair_is_allowed():
    cost, a = COST.copy(), np.r_[0, A[1:] / A[1:].sum()]
    cost[1, 2], cost[3, 4] = np.inf, 1e4
    solution = jaxot.solve(cost, a, B, epsilon=EPSILON)
    logs, f, g = map(np.asarray, (solution.log_plan(), solution.f, solution.g))
    with np.errstate(divide="ignore"):
        assert_allclose(logs, np.log(np.outer(a, B)) + (f[:, None] + g - cost) / EPSILON, 1e-10)
    assert_allclose(np.exp(logs), solution.plan(), rtol=1e-10)
    assert solution.plan()[3, 4] == 0 and np.isfinite(logs[3, 4])


def test_maps_and_potentials_at_new_points_follow_from_the_potential_of_pot():
    _, log = ot.sinkhorn(A, B, COST, EPSILON, stopThr=1e-14, log=True)
    new = np.r_[X[:1], np.random.default_rng(0).normal(size=(4, 2)), [[300.0, 0.0]]]
    exponents = np.log(log["v"]) - squared_distances(new, Y) / EPSILON
    solution, softmin = jaxot.solve(Points(X, Y), A, B, epsilon=EPSILON), logsumexp(exponents, 1)
    assert_allclose(solution.map(new), softmax(exponents, 1) @ Y, rtol=1e-6)
    expected = float(solution.f[0]) - EPSILON * (softmin - softmin[0])
    assert_allclose(solution.potential(new), expected, rtol=1e-6)
    assert_allclose(solution.map(new[1]), solution.map(new)[1])
    with pytest.raises(ValueError, match=r"shape \(k, 2\)"):
        solution.map(np.zeros((4, 3)))
    with pytest.raises(ValueError, match="between Points"):
        jaxot.solve(COST, A, B).potential(X)


RESULTS = {
    "points": lambda a: jaxot.solve(Points(X, Y), a, B, epsilon=0.3),
    "array": lambda a: jaxot.solve(COST, a, B, epsilon=0.3),
    "sparse": lambda a: jaxot.emd(Points(X[:, 0], Y[:, 0]), a, B),
}


@pytest.mark.parametrize("name", RESULTS)
def test_samples_and_marginals_follow_the_plan(name):
    a, count = np.r_[0, A[1:] / A[1:].sum()], 50_000
    result, seen = RESULTS[name](a), np.zeros(COST.shape)
    plan = np.asarray(result.plan())
    np.add.at(seen, jax.device_get(result.sample(KEY, count)), 1)
    assert not seen[plan == 0].any()
    assert chisquare(seen[plan > 0], count * plan[plan > 0] / plan.sum()).pvalue > 1e-3
    assert relative_error(result.marginals, (a, B)) < 1e-7
    with pytest.raises(ValueError, match="count must be a whole number"):
        result.sample(KEY, 2.5)


def test_an_assignment_knows_the_row_of_each_column():
    matching, expected = jaxot.assign(COST), np.full(len(Y), -1)
    rows, cols = linear_sum_assignment(COST)
    expected[cols] = rows
    assert_array_equal(matching.rows, expected)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), matching)
    assert_array_equal(jax.jit(lambda batch: batch.rows)(batch), [expected, expected])
    unmatched = jaxot.assign(COST.T)
    assert_array_equal(unmatched.rows, cols)
    assert_array_equal(jax.jit(lambda matching: matching.rows)(unmatched), cols)


def test_the_cosine_is_that_of_scipy_at_any_length():
    x, y = X - 0.5, Y - 0.6
    cost, lengths = cdist(x, y, "cosine"), 10.0 ** np.linspace(-200, 200, len(x))[:, None]
    assert_allclose(jax.jit(jaxot.cosine)(x[:, None], y), cost, atol=1e-14)
    x[0], cost[0] = 0, 1
    solution = jaxot.solve(Points(lengths * x, y, jaxot.cosine), A, B, epsilon=0.1)
    plan = ot.sinkhorn(A, B, cost, 0.1, stopThr=1e-14)
    assert relative_error(solution.plan(), plan) < 1e-6
    assert_allclose(solution.map(x), plan @ y / A[:, None], atol=1e-7)
    assert np.isfinite(jax.jit(jax.grad(jaxot.cosine))(jnp.zeros(2), y[0])).all()
