"""The Sinkhorn divergence: its definition, its laws, and its use as a loss."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from checks import central_difference, clouds, random_like, relative_error, squared_distances
from numpy.testing import assert_allclose
from scipy.special import kl_div

import jaxot

UNIT = np.array([0.0, 1.0])


def by_pot(x, y, a, b, epsilon, cost=squared_distances):
    def value(x, y, a, b):
        plan = ot.sinkhorn(a, b, cost(x, y), epsilon, numItermax=10**6, stopThr=1e-10)
        return np.sum(plan * cost(x, y)) + epsilon * kl_div(plan, np.outer(a, b)).sum()

    return value(x, y, a, b) - value(x, x, a, a) / 2 - value(y, y, b, b) / 2


def test_a_translation_costs_its_squared_length():
    x, _, a, _ = clouds(0)
    assert jaxot.divergence(UNIT, UNIT + 0.01, epsilon=1.0) == pytest.approx(1e-4)
    moved, weights = np.pad(np.add(x, [3, 4]), [(0, 2), (0, 0)]), np.pad(a, (0, 2))
    for epsilon in 10, 0.1, 1e-4:
        assert jaxot.divergence(x, moved, a, weights, epsilon=epsilon) == pytest.approx(25)


def test_agreement_with_pot():
    for seed in range(4):
        problem = clouds(seed)
        assert jaxot.divergence(*problem, epsilon=0.1) == pytest.approx(by_pot(*problem, 0.1))


def test_a_metric_that_is_not_symmetric():
    def metric(p, q):
        return jnp.sum((p - 0.5 * q) ** 2)

    expected = by_pot(*clouds(0), 0.1, lambda x, y: squared_distances(x, 0.5 * y))
    assert jaxot.divergence(*clouds(0), metric=metric, epsilon=0.1) == pytest.approx(expected)


def test_the_three_solutions_share_the_epsilon_of_the_first():
    x, y, a, b = clouds(0)
    value, solutions = jaxot.divergence(x, y, a, b, full=True)
    across, *own = solutions
    assert across.epsilon == own[0].epsilon == own[1].epsilon
    assert value == pytest.approx(across.value - (own[0].value + own[1].value) / 2)
    for solution, weights in zip(own, (a, b), strict=True):
        assert_allclose(solution.plan().sum(1), weights, atol=1e-8)
        assert_allclose(solution.plan(), solution.plan().T)
    again, warm = jaxot.divergence(x, y, a, b, full=True, init=solutions)
    assert again == pytest.approx(value) and warm[0].steps <= 1 < across.steps


@pytest.mark.parametrize("rho", [None, 0.1])
def test_it_is_zero_on_equal_clouds_and_otherwise_positive(rho):
    for seed in range(6):
        x, y, a, b = clouds(seed)
        same = np.pad(x, [(0, 2), (0, 0)], constant_values=np.nan), a, np.pad(a, (0, 2))
        for epsilon in 10, 0.05, 1e-4:
            assert abs(jaxot.divergence(x, *same, epsilon=epsilon, rho=rho)) < 1e-10
            assert jaxot.divergence(x, y, a, b, epsilon=epsilon, rho=rho) > 0
            if rho:
                assert jaxot.divergence(x, same[0], a, 2 * same[2], epsilon=epsilon, rho=rho) > 0


def test_unequal_masses():
    a = np.full(2, 0.5)
    value, solutions = jaxot.divergence(UNIT, UNIT, a, 2 * a, epsilon=1.0, rho=0.1, full=True)
    cost = squared_distances(UNIT[:, None], UNIT[:, None])
    pairs = (a, 2 * a), (a, a), (2 * a, 2 * a)
    values = [jaxot.solve(cost, *pair, epsilon=1.0, rho=0.1).value for pair in pairs]
    assert_allclose([solution.value for solution in solutions], values)
    assert value == pytest.approx(values[0] - values[1] / 2 - values[2] / 2 + 0.5) and value > 0


def test_self_terms_take_few_steps_at_any_epsilon():
    for epsilon in 100, 0.1, 1e-2, 1e-6:
        _, (_, *own) = jaxot.divergence(*clouds(0), epsilon=epsilon, full=True)
        assert all(solution.converged and solution.steps <= 18 for solution in own)


def test_a_failure_gives_nan_unless_the_solutions_tell_of_it():
    with pytest.warns(jaxot.SolveWarning, match="MAX_STEPS"):
        assert np.isnan(jaxot.divergence(*clouds(0), epsilon=1e-4, max_steps=1))
    with pytest.warns(jaxot.SolveWarning, match="MAX_STEPS"):
        value, solutions = jaxot.divergence(*clouds(0), epsilon=1e-4, max_steps=1, full=True)
    assert np.isfinite(value) and solutions[0].status == jaxot.Status.MAX_STEPS


def test_wrong_input_raises():
    x, y, a, b = clouds(0)
    with pytest.raises(ValueError, match="totals differ"):
        jaxot.divergence(x, y, a, 2 * b, epsilon=1.0)
    with pytest.raises(ValueError, match="a point is NaN"):
        jaxot.divergence(x * np.nan, y, a, b, epsilon=1.0)
    with pytest.raises(ValueError, match="same dimension"):
        jaxot.divergence(x, y[:, :1], metric=lambda p, q: p[0] * q[0])
    with pytest.raises(ValueError, match="init must be"):
        jaxot.divergence(x, y, init=(1, 2, 3))


def loss(params, **options):
    params = dict(params)
    if "rho" not in params:
        params["b"] *= params["a"].sum() / params["b"].sum()
    return jaxot.divergence(**params, **options)


@pytest.mark.parametrize("more", [{}, {"rho": 0.5}])
def test_first_and_second_derivatives_against_finite_differences(more):
    exact = jax.jit(jax.value_and_grad(functools.partial(loss, tol=1e-14)))
    both_orders = jax.jit(
        lambda params, change: jax.jvp(jax.value_and_grad(loss), (params,), (change,))[1]
    )
    for seed in range(3):
        for epsilon in 0.3, 1e-2, 3e-4:
            params = dict(zip("xyab", clouds(seed), strict=True)) | {"epsilon": epsilon} | more
            params = jax.tree.map(jnp.asarray, params)
            change = {name: epsilon * leaf for name, leaf in random_like(params, seed).items()}
            slope, curvature = both_orders(params, change)
            expected = central_difference(exact, params, change, 1e-3)
            assert slope == pytest.approx(float(expected[0]), rel=1e-6)
            assert relative_error(curvature, expected[1]) < 1e-4


@pytest.mark.parametrize("metric", [jaxot.sqeuclidean, jaxot.euclidean])
def test_the_gradient_vanishes_where_the_clouds_meet_and_in_padding(metric):
    x = np.float32(clouds(0, 9)[0])
    x[1], x[-1] = x[0], np.nan
    a = np.float32(np.arange(9) < 8)
    gradient = jax.jit(jax.grad(lambda x, y: jaxot.divergence(x, y, a, a, metric=metric), (0, 1)))
    for side in gradient(x, x):
        assert_allclose(side, 0, atol=1e-3)
        assert not side[-1].any()


def test_a_large_gradient_holds_no_matrix_of_all_pairs():
    n = 20_000
    cloud = jax.ShapeDtypeStruct((n, 3), jnp.float32)
    program = jax.jit(jax.grad(jaxot.divergence, (0, 1))).lower(cloud, cloud).compile()
    assert program.memory_analysis().temp_size_in_bytes < n * n / 4
