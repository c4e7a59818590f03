"""`emd` and `assign` on input that invites a wrong answer."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from checks import gaussian, squared_distances
from scipy.optimize import linprog
from scipy.sparse import coo_array, vstack

import jaxot
from jaxot import Edges, Points, Status

INF = np.inf
QUARTERS = np.full(4, 0.25)
# Equal weights are matched, unless an option of the path is given.
on_both_routes = pytest.mark.parametrize("route", [{}, {"growth": 2}], ids=["matching", "path"])


@on_both_routes
def test_far_clusters_in_float32(route):
    x = np.float32([0, 1, 1e4, 1e4 + 1])
    result = jaxot.emd(Points(x, x + 0.125), QUARTERS, QUARTERS, **route)
    assert result.value == pytest.approx(0.015625, rel=1e-3) and result.lower_bound <= 0.015625


@pytest.mark.parametrize(("dtype", "big"), [("f4", 1e7), ("f4", 1e28), ("f8", 1e12), ("f8", 1e28)])
@on_both_routes
def test_placeholders(dtype, big, route):
    cost = np.array([[1, 2, big, big], [2, 1, big, big], [big, big, 1, 2], [big, big, 2, 1]], dtype)
    result = jaxot.emd(cost, QUARTERS, QUARTERS, **route)
    assert result.value == pytest.approx(1, rel=1e-3 if dtype == "f4" else 1e-6)
    assert result.lower_bound <= 1


@pytest.mark.parametrize("weights", [None, QUARTERS])
def test_the_bound_holds_when_the_steps_run_out(weights):
    cost = np.outer([1, 2, 3, 4], [0, 1, 2, 30.0]) - 100
    for steps in range(3):
        with pytest.warns(jaxot.SolveWarning, match="MAX_STEPS"):
            result = jaxot.emd(cost, weights, weights, max_steps=steps, gap=1e-9)
        assert -INF < result.lower_bound <= -90.75


def test_vanishing_tails_take_about_as_many_steps():
    line = np.arange(500.0)
    weights = gaussian(500, 20, 5), gaussian(500, 20, 10)
    cut = [np.where(w < 1e-9, 0, w) for w in weights]
    whole, bulk = (jaxot.emd(Points(line, line), *w) for w in (weights, cut))
    assert whole.value == pytest.approx(ot.emd2_1d(line, line, *weights), rel=1e-6)
    assert whole.value == pytest.approx(20.6303, abs=1e-4) and whole.steps <= 1.5 * bulk.steps


def test_a_lopsided_band():
    n, random = 500, np.random.default_rng(0)
    rows, cols = np.nonzero(np.abs(np.arange(n)[:, None] - np.arange(n)) <= 1)
    masses, costs = 10 ** random.uniform(-8, 0, len(rows)), random.random(len(rows))
    a, b = np.bincount(rows, masses), np.bincount(cols, masses)
    sums = vstack([coo_array((np.ones_like(costs), (s, range(len(s))))) for s in (rows, cols)])
    optimum = linprog(costs, A_eq=sums, b_eq=1e6 * np.r_[a, b]).fun / 1e6
    assert jaxot.emd(Edges(rows, cols, costs, (n, n)), a, b).value == pytest.approx(optimum, 1e-6)


@on_both_routes
def test_a_triangle_has_only_its_diagonal_and_potentials_for_all_of_it(route):
    n = 60
    cost = np.where(np.tri(n), np.random.default_rng(0).random((n, n)), INF)
    result = jaxot.emd(cost, np.ones(n), np.ones(n), **route)
    np.testing.assert_allclose(result.plan(), np.eye(n), atol=1e-12)
    assert result.lower_bound == pytest.approx(np.trace(cost))
    assert (cost - result.f[:, None] - result.g).min() > -1e-12


@pytest.mark.parametrize("weights", [None, np.array([0.4, 0.6])])
def test_a_metric_forbids_as_a_matrix_does(weights):
    cost = Points([0.0, 1.0], [0.0, 1.0], lambda p, q: jnp.where(q[0] > 0.5, 1e30, 0.0))
    with pytest.warns(jaxot.SolveWarning, match="INFEASIBLE"):
        assert jaxot.emd(cost, weights, weights).status == Status.INFEASIBLE


def test_shared_far_clusters_on_a_moving_support():
    random = np.random.default_rng(0)
    centres = 1e4 * random.normal(size=(4, 1, 2))
    x, y = centres + random.normal(size=(4, 128, 2)), centres + random.normal(size=(4, 160, 2))
    optimum = np.mean([ot.emd2([], [], squared_distances(p, q)) for p, q in zip(x, y, strict=True)])
    result = jaxot.emd(Points(x.reshape(-1, 2), y.reshape(-1, 2)))
    assert result.value == pytest.approx(optimum, rel=1e-6) and result.edges().shape == (512, 640)


@pytest.mark.parametrize(("gate", "limit"), [(INF, 1e9), (1e10, INF), (1e30, INF), (1e10, 1e9)])
def test_a_huge_gate_in_float32(gate, limit):
    cost = np.float32([[8.5, gate, gate], [gate, 7.5, gate], [gate, 3.5, gate]])
    assert jaxot.assign(cost, limit=limit).cols[2] == 1


@pytest.mark.parametrize("gate", [1e9, -1e9, 3e37])
def test_gated_matchings_agree_with_brute_force(gate):
    orders, assign = np.array(list(itertools.permutations(range(6), 5))), jax.jit(jaxot.assign)
    for seed in range(30):
        random = np.random.default_rng(seed)
        gated = random.random((5, 6)) < (0.7 if gate > 0 else 0.15)
        costs = np.float32(random.normal(size=gated.shape))
        moderate = np.where(gated, 1e3 * np.sign(gate), np.float64(costs))
        cols = assign(np.where(gated, np.float32(gate), costs)).check().cols
        assert moderate[range(5), cols].sum() <= moderate[range(5), orders].sum(1).min() + 1e-5
