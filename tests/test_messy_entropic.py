"""`solve`, `divergence` and `balance` on input that invites a wrong answer."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from checks import B, clouds, gaussian
from numpy.testing import assert_allclose

import jaxot
from jaxot import Edges, Points, Status

INF = np.inf
B_DIAGONAL, B_VALUE = 0.3655292893, 0.3798854930


def as_edges(cost):
    rows, cols = np.nonzero(np.isfinite(cost))
    return Edges(rows, cols, cost[rows, cols], cost.shape)


def as_points(cost):
    table, (n, m) = jnp.asarray(cost), cost.shape
    x, y = np.arange(n, dtype=cost.dtype), np.arange(m, dtype=cost.dtype)
    return Points(x, y, lambda p, q: table[p[0].astype(int), q[0].astype(int)])


@pytest.mark.parametrize("form", [np.asarray, as_edges, as_points])
def test_a_triangle_has_only_its_diagonal(form):
    cost = np.where(np.tri(40), 0, INF)
    solution = jaxot.solve(form(cost), epsilon=0.1)
    assert solution.value == pytest.approx(0.1 * np.log(40), rel=1e-12)
    assert_allclose(solution.plan(), np.eye(40) / 40, rtol=1e-12)
    from_potentials = np.exp((solution.f[:, None] + solution.g - cost) / 0.1) / 40**2
    assert_allclose(from_potentials, solution.plan(), atol=1e-12)


def test_blocks_under_a_staircase_are_solved_apart_with_their_gradient():
    cost = np.kron(np.eye(20), B) + np.kron(np.where(np.tri(20), 0, INF), np.ones((2, 2)))
    value, gradient = jax.value_and_grad(lambda c: jaxot.solve(c, epsilon=1.0).value)(cost)
    assert value == pytest.approx(B_VALUE + np.log(20))
    block = np.where(B, 0.5 - B_DIAGONAL, B_DIAGONAL)
    assert_allclose(gradient, np.kron(np.eye(20), block) / 20, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("placeholder", [1e7, 1e12, 1e25])
@pytest.mark.parametrize("below", [0, 1], ids=["on both sides", "above"])
def test_placeholders_neither_loosen_the_tolerance_nor_round_the_value(dtype, placeholder, below):
    cost = np.block([[B, placeholder + B], [B + (1 if below else placeholder), B]]).astype(dtype)
    solution = jaxot.solve(cost, epsilon=1.0)
    assert solution.tol == dtype(1e-4 if dtype == np.float32 else 1e-8)
    assert solution.value == pytest.approx(B_VALUE + np.log(2), rel=3 * float(solution.tol))
    assert_allclose(solution.plan().diagonal(), B_DIAGONAL / 2, atol=float(solution.tol))


def test_far_clusters_in_float32():
    x = np.float32([0, 1, 1e4, 1e4 + 1])
    solution = jaxot.solve(Points(x, x + 0.125), epsilon=1.0)
    assert solution.value == pytest.approx(B_VALUE + np.log(2) + 0.125**2, rel=1e-4)


@pytest.mark.parametrize("g", [[-1e18, -1e18], [1e18, -1e18], [1e9, 0]])
def test_a_shifted_start(g):
    solution = jaxot.solve(B, epsilon=1.0, init=(-np.array(g, float), np.array(g, float)))
    assert solution.value == pytest.approx(B_VALUE) and solution.tol == 1e-8
    assert_allclose(solution.plan().diagonal(), B_DIAGONAL)


@pytest.mark.parametrize("rho", [1e4, 1e10, 1e20])
def test_stiff_penalties_in_float32(rho):
    solution = jaxot.solve(np.float32(B), [0.5, 0.5], [1, 1], epsilon=1.0, rho=rho)
    assert_allclose(solution.plan().diagonal(), 0.516936, rtol=1e-4)
    assert solution.value == pytest.approx(rho * (1 - np.sqrt(2)) ** 2, rel=1e-3)


@pytest.mark.parametrize("offset", [60, 100, 140])
def test_little_mass_moves_in_float32(offset):
    cost, a, b = np.array([[0.0, 2, 5], [2, 0, 1]]), np.array([0.2, 0.8]), np.array([0.6, 0.3, 0.1])
    near = ot.sinkhorn_unbalanced(a, b, cost, 0.05, 1.0, reg_type="kl", stopThr=1e-13)
    expected = near * np.exp(-offset / 2.05)
    solution = jaxot.solve(np.float32(cost + offset), a, b, epsilon=0.05, rho=1.0)
    assert np.abs(np.float64(solution.plan()) - expected).sum() < 1e-3 * expected.sum()
    assert_allclose(solution.plan().sum(1), a * np.exp(-np.float64(solution.f)), rtol=1e-3)


def test_derivatives_where_little_mass_moves_between_unequal_totals():
    def outputs(inputs):
        solution = jaxot.solve(inputs[0] * B + 30, inputs[1:3], epsilon=inputs[3], rho=inputs[4],
                               b=jnp.array([1.0, 2.0]))  # fmt: skip
        return solution.value + solution.f[0] + solution.g[1] + jnp.log(solution.plan()[0, 1])

    at, jitted = np.array([1, 0.3, 0.5, 0.5, 1]), jax.jit(outputs)
    slopes = [(jitted(at + step) - jitted(at - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert_allclose(jax.jit(jax.grad(outputs))(at), slopes, rtol=1e-5)


def test_vanishing_tails_take_about_as_many_steps():
    line, solve = np.arange(100.0), jax.jit(jaxot.solve)
    weights = gaussian(100, 30, 10), gaussian(100, 40, 10)
    solution = solve(Points(line, line), *weights, epsilon=1e-4).check()
    assert solution.transport_cost == pytest.approx(99.3153, abs=1e-4)
    weights = gaussian(100, 30, 2), gaussian(100, 60, 3)
    cut = [np.where(w < 1e-12, 0, w) for w in weights]
    whole, bulk = (solve(Points(line, line), *w, epsilon=1e-2).check() for w in (weights, cut))
    assert whole.value == pytest.approx(float(bulk.value)) and whole.steps <= 1.5 * bulk.steps


@pytest.mark.parametrize("never", [INF, 1e30])
def test_every_form_tells_an_infeasible_problem(never):
    cost = np.array([[0, never], [0, never]])
    for form, options in (cost, {"support": 1}), (as_points(cost), {}):
        with pytest.warns(jaxot.SolveWarning, match="INFEASIBLE"):
            assert jaxot.solve(form, **options).status == Status.INFEASIBLE


@pytest.mark.parametrize("metric", [jaxot.sqeuclidean, jaxot.euclidean])
@pytest.mark.parametrize("copies", [1, 8], ids=["one near point", "several"])
def test_near_copies_in_high_dimension(metric, copies):
    x = np.float32(20 * np.random.default_rng(0).normal(size=(32 // copies, 96))).repeat(copies, 0)
    y = x + np.float32(2e-3)
    squares = ((np.float64(x) - y) ** 2).sum(1)
    expected = squares.mean() if metric is jaxot.sqeuclidean else np.sqrt(squares).mean()
    assert jaxot.divergence(x, y, epsilon=0.01, metric=metric) == pytest.approx(expected, rel=1e-3)


def test_the_divergence_is_never_negative():
    loss = jax.jit(jaxot.divergence)
    for seed in range(30):
        x, _, a, _ = (np.float32(part) for part in clouds(seed))
        assert 0 <= loss(x, x[::-1], 1e3 * a, 1e3 * a[::-1], epsilon=0.1) < 0.1


@pytest.mark.parametrize("sparse", [False, True])
def test_a_lopsided_band_is_balanced(sparse):
    n = 500 if sparse else 150
    offsets = np.arange(n) - np.arange(n)[:, None]
    entries = 10 ** np.random.default_rng(0).uniform(-10, 10, (n, n))
    matrix = np.where((offsets >= -1) & (offsets <= 3), entries, INF)
    scaling = jaxot.balance(as_edges(matrix) if sparse else np.nan_to_num(matrix, posinf=0))
    logs = np.where(matrix < INF, np.log(matrix), -INF)
    scaled = np.exp(scaling.log_row[:, None] + logs + scaling.log_col)
    assert np.abs(scaled.sum(0) - 1).sum() + np.abs(scaled.sum(1) - 1).sum() <= scaling.tol == 1e-8
