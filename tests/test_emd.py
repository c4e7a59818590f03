import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest

import jaxot
from benchmarks.problems import clouds, dotmark, squared_distances
from jaxot import Edges, Points, Status

inf = np.inf


def assert_brackets(result, cost, a, b, gap=1e-6):
    optimum = ot.emd2(a, b, np.minimum(cost, 1e6), numItermax=10**8)
    plan, f, g = (np.asarray(part) for part in (result.check().plan(), result.f, result.g))
    assert plan.min() >= 0
    assert np.abs(plan.sum(1) - a).sum() + np.abs(plan.sum(0) - b).sum() < 1e-10
    assert result.value == pytest.approx((plan[plan > 0] * cost[plan > 0]).sum(), rel=1e-12)
    assert (cost - f[:, None] - g)[a > 0][:, b > 0].min() > -1e-12
    assert result.lower_bound == pytest.approx(a @ f + b @ g, abs=1e-9)
    assert result.lower_bound - 1e-9 <= optimum <= result.value + 1e-9
    assert result.value - result.lower_bound <= gap * abs(optimum) + 1e-11


def test_known_values():
    line = np.arange(3.0)
    assert jaxot.emd(Points(line, line), [0.5, 0.3, 0.2], [0.2, 0.3, 0.5]).value == pytest.approx(
        0.6
    )
    assert jaxot.emd(Points(line, line), [0.5, 0.3, 0.2], [0.5, 0.3, 0.2]).check().value < 1e-11
    sevenths = np.full(7, 1 / 7)
    assert jaxot.emd(2 - np.eye(7), sevenths.astype(np.float32), sevenths).value == pytest.approx(1)


def test_envelope_gradients():
    x, y = jnp.array([0.0, 1.0]), jnp.array([2.0, 4.0])
    value, gradient = jax.value_and_grad(lambda x: jaxot.emd(Points(x, y)).value)(x)
    assert (value, gradient.tolist()) == (6.5, [-2, -3])
    # Moving mass from the second point to the first sends it to 4 at the cost 16 in place of 9.
    weighted = lambda t: jaxot.emd(Points(x, y), jnp.array([t, 1 - t])).value  # noqa: E731
    assert jax.grad(weighted)(0.7) == pytest.approx(7, rel=1e-4)


@pytest.mark.parametrize("sparse", [False, True])
def test_random_problems_agree_with_pot(sparse):
    random = np.random.default_rng(0)
    n, m = 30, 37
    for trial in range(36):
        costs = [
            squared_distances(random.normal(size=(n, 2)), random.normal(size=(m, 2))),
            random.integers(-2, 2, (n, m)).astype(float),
            np.where(random.random((n, m)) < 0.2, inf, random.random((n, m))),
        ]
        cost, orders = costs[trial % 3], [0, 1, 1, 12][trial % 4]
        a, b = (10 ** (-orders * random.random(size)) for size in (n, m))
        if trial % 4 == 2:
            a[random.random(n) < 0.3] = 0
        a, b = a / a.sum(), b / b.sum()
        given = Edges(*np.indices((n, m)).reshape(2, -1), cost.ravel(), (n, m)) if sparse else cost
        result = jax.jit(jaxot.emd)(given, a, b)
        if result.status == Status.INFEASIBLE:
            assert ot.emd2(a, b, np.isinf(cost) * 1.0) > 0
        else:
            assert_brackets(result, cost, a, b)


def test_equal_weights_are_matched_however_they_come():
    cost = np.random.default_rng(3).random((30, 37))
    bare = jaxot.emd(cost[:25, :25])
    a, b = (np.where(np.arange(size) < 25, 1 / 25, 0) for size in cost.shape)
    padded = [jaxot.emd(cost, a, b), jax.jit(jaxot.emd)(cost, a, b)]
    for result in *padded, jaxot.emd(cost[:25, :25], a[:25], b[:25]):
        assert result.converged and result.steps == bare.steps
        np.testing.assert_allclose(result.plan()[:25, :25], bare.plan(), rtol=1e-14, atol=0)


def test_the_path_takes_over_where_the_steps_are_too_few_for_a_matching():
    cost, weights = squared_distances(*clouds("standard", 60, 60)), np.ones(60)
    steps = int(jaxot.emd(cost).steps)
    result = jaxot.emd(cost, weights, weights, gap=0.05, max_steps=steps // 2)
    assert_brackets(result, cost, weights, weights, gap=0.05)


def test_failures():
    uniform = np.ones(3) / 3
    infeasible = np.array([[3, inf, inf], [8, inf, inf], [1, 2, 4]])
    for weights in (None, [0.3, 0.3, 0.4]):
        with pytest.warns(jaxot.SolveWarning, match="INFEASIBLE"):
            assert jaxot.emd(infeasible, weights, weights).value == inf
    cost = np.random.default_rng(1).random((3, 3))
    with pytest.warns(jaxot.SolveWarning, match="MAX_STEPS"):
        stopped = jaxot.emd(cost, [0.2, 0.3, 0.5], uniform, max_steps=1)
    assert stopped.lower_bound <= ot.emd2([0.2, 0.3, 0.5], uniform, cost) <= stopped.value
    with pytest.raises(ValueError, match="totals differ"):
        jaxot.emd(cost, uniform, 2 * uniform)
    with pytest.raises(ValueError, match="method"):
        jaxot.emd(cost, method="simplex")


@pytest.mark.parametrize("name", ["WhiteNoise", "GRFsmooth", "CauchyDensity", "Shapes"])
def test_dotmark(data, name):
    points, a, b, optimum = dotmark(data, name, 32)
    result = jaxot.emd(Points(points, points), a, b).check()
    assert result.lower_bound <= optimum * (1 + 1e-12) and optimum <= result.value * (1 + 1e-12)
    assert result.gap <= 1e-6


@pytest.mark.parametrize("kind", ["standard", "clusters", "duplicates", "surfaces"])
def test_multiscale_transport_is_certified_on_all_pairs(kind):
    x, y = clouds(kind, 1700, 1300)
    random = np.random.default_rng(2)
    a, b = random.dirichlet(np.ones(1700)), random.dirichlet(np.ones(1300))
    result = jaxot.emd(Points(x, y), a, b, gap=1e-5)
    assert_brackets(result, squared_distances(x, y), a, b, 1e-5)
    edges = result.edges()
    listed = np.asarray(edges.rows * 1300 + edges.cols)[edges.rows >= 0]
    assert len(set(listed)) == len(listed)
