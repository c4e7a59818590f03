"""Every explicit method of `emd`, against SciPy's optimum."""

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, linprog

from jaxot import Edges, Points, Status, emd

SIZE = 10
BASELINES = ["barrier", "mehrotra"]
pytestmark = pytest.mark.filterwarnings("ignore::jaxot.SolveWarning")


def problem(kind, seed):
    """Costs and weights, padded to one shape."""
    random = np.random.default_rng(seed)
    cost, a, b = random.uniform(size=(SIZE, SIZE)), np.ones(SIZE), np.ones(SIZE)
    if kind == "tied":
        cost = random.integers(1, 4, cost.shape).astype(float)
    if kind == "rectangular":
        a, b = random.uniform(0.1, 1, (2, SIZE))
        a[6:], cost[6:] = 0, np.nan
    if kind == "skewed":
        a, b = 10 ** random.uniform(-6, 0, (2, SIZE))
    if kind == "negative":
        cost = 1e6 * (cost - 2)
    if kind == "forbidden":
        pattern = np.eye(SIZE) + (random.uniform(size=cost.shape) < 0.4)
        plan = (pattern > 0) * random.uniform(size=cost.shape)
        cost, a, b = np.where(pattern, cost, np.inf), plan.sum(1), plan.sum(0)
    if kind == "no interior":
        cost[:4, 4:] = np.inf
    return cost, 3 * a / a.sum(), 3 * b / b.sum()


def optimum(cost, a, b):
    i, j = np.nonzero(cost < np.inf)
    sums = np.r_[np.arange(len(a))[:, None] == i, np.arange(len(b))[:, None] == j]
    options = {"primal_feasibility_tolerance": 1e-10}
    return linprog(cost[i, j], A_eq=sums, b_eq=np.r_[a, b], options=options).fun


def assert_certified(result, cost, a, b, gap=1e-6, rounding=1e-9):
    best, plan = optimum(cost, a, b), np.asarray(result.plan())
    slack = rounding * abs(best)
    assert result.lower_bound - slack <= best <= result.value + slack
    np.testing.assert_allclose(np.r_[plan.sum(1), plan.sum(0)], np.r_[a, b], atol=rounding)
    assert plan.min() >= 0
    assert np.sum(plan[plan > 0] * cost[plan > 0]) == pytest.approx(float(result.value), rounding)
    assert np.nanmin(cost - np.asarray(result.f)[:, None] - np.asarray(result.g)) >= -slack
    if result.converged:
        assert result.value - result.lower_bound <= gap * abs(result.value)


def run(method, cost, a, b, max_steps=5000):
    return emd(cost, a, b, method=method, max_steps=max_steps, history=200)


@pytest.mark.parametrize("kind", ["random", "tied", "rectangular", "skewed", "negative"])
@pytest.mark.parametrize("method", ["sk", "kr", "ne", "lb", *BASELINES])
def test_each_method_brackets_the_optimum(method, kind):
    for seed in range(8):
        given = problem(kind, seed)
        result = run(method, *given)
        assert result.converged or (method, result.status) == ("sk", Status.MAX_STEPS)
        assert_certified(result, *given)


@pytest.mark.parametrize("kind", ["forbidden", "no interior"])
@pytest.mark.parametrize("method", BASELINES)
def test_forbidden_pairs_dense_and_as_edges(method, kind):
    i, j = np.indices((SIZE, SIZE)).reshape(2, -1)
    for seed in range(8):
        cost, a, b = problem(kind, seed)
        edges = Edges(np.where(cost.ravel() < np.inf, i, -1), j, cost.ravel(), cost.shape)
        for form in cost, edges:
            assert_certified(run(method, form, a, b).check(), cost, a, b)


@pytest.mark.parametrize("method", BASELINES)
def test_infeasible_problems_end_soon(method):
    for seed in range(8):
        cost, a, b = problem("random", seed)
        cost[: seed + 2, seed + 1 :] = np.inf
        if seed % 2:
            cost[seed + 2 :, : seed + 1] = np.inf
        result = run(method, cost, a, b)
        assert result.status == Status.INFEASIBLE
        assert result.steps < 50


@pytest.mark.parametrize("method", BASELINES)
def test_early_termination_returns_the_permutation_itself(method):
    cost, a, b = problem("random", 0)
    result = run(method, cost, a, b)
    expected = np.eye(SIZE)[linear_sum_assignment(cost)[1]] * a
    np.testing.assert_allclose(result.plan(), expected, atol=1e-15)
    assert result.history.epsilon[result.steps - 1] > 1e-5


@pytest.mark.parametrize("method", BASELINES)
def test_a_step_limit_leaves_true_bounds_and_a_history(method):
    given = problem("rectangular", 0)
    result = run(method, *given, max_steps=3)
    assert (result.status, result.steps) == (Status.MAX_STEPS, 3)
    assert_certified(result, *given)
    assert np.isfinite(result.history.step_size).sum() == 3
    assert result.history.gap[2] == pytest.approx(float(result.gap))


@pytest.mark.parametrize("method", BASELINES)
def test_constant_costs_and_an_optimum_of_zero(method):
    _, a, b = problem("random", 0)
    assert run(method, np.full((SIZE, SIZE), 7.0), a, b).check().value == pytest.approx(21)
    twins = np.arange(SIZE) // 2
    assert abs(run(method, (twins[:, None] - twins) ** 2.0, a, b).check().value) < 1e-10


@pytest.mark.parametrize("method", BASELINES)
def test_float32_batches_gradients_and_export(method):
    def value(x, y):
        return emd(Points(x, y), method=method).value

    batched = jax.jit(jax.vmap(jax.value_and_grad(value)))
    x, y = np.float32([[0, 1], [0, np.nan]]), np.float32([[2, 4], [2, 4]])
    values, gradients = batched(x, y)
    np.testing.assert_allclose(values, [6.5, np.nan], rtol=1e-3)
    np.testing.assert_allclose(gradients[0], [-2, -3], rtol=1e-2)
    exported = jax.export.export(jax.jit(jax.grad(value)), platforms=("cuda", "tpu"))
    text = exported(x[0], y[0]).mlir_module()
    assert "xf64" not in text
    assert "callback" not in text
