"""A penalty for each side, and transport of a given mass, against POT and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from checks import central_difference, clouds, random_like, relative_error, squared_distances
from numpy.testing import assert_allclose
from scipy.special import kl_div

import jaxot
from jaxot import Points, Status

X, Y, A, B = clouds(0)
B = 1.3 * B
COST, EPSILON = squared_distances(X, Y), 0.05
PAIRS = [(0.3, 2.0), (np.inf, 0.5), (0.5, np.inf)]


def entropic_value(plan):
    return (plan * COST).sum() + EPSILON * kl_div(plan, np.outer(A, B)).sum()


@pytest.mark.parametrize("rho", PAIRS)
def test_a_penalty_for_each_side_gives_the_plan_of_pot(rho):
    solution = jaxot.solve(Points(X, Y), A, B, epsilon=EPSILON, rho=rho)
    plan = ot.sinkhorn_unbalanced(A, B, COST, EPSILON, rho, numItermax=10**4, stopThr=1e-14)
    assert relative_error(solution.plan(), plan) < 1e-6
    sides = list(zip(rho, (plan.sum(1), plan.sum(0)), (A, B), strict=True))
    penalties = sum(r * kl_div(sums, weights).sum() for r, sums, weights in sides if r < np.inf)
    assert_allclose(solution.value, entropic_value(plan) + penalties, rtol=1e-6)
    assert relative_error(solution.marginals, (plan.sum(1), plan.sum(0))) < 1e-6
    assert_allclose(solution.potential(X), solution.f, atol=1e-7)
    assert_allclose(solution.map(X), plan @ Y / plan.sum(1, keepdims=True), rtol=1e-6)


@pytest.mark.parametrize("mass", [0.05, 0.6, 0.95])
def test_a_blurred_partial_plan_is_that_of_pot(mass):
    solution = jaxot.solve(Points(X, Y), A, B, epsilon=EPSILON, mass=mass)
    shifted = COST - EPSILON * np.log(np.outer(A, B))  # POT's entropy is not relative to a b^T.
    plan = ot.partial.entropic_partial_wasserstein(
        A, B, shifted, EPSILON, m=mass, numItermax=10**4, stopThr=1e-15
    )
    assert relative_error(solution.plan(), plan) < 1e-6
    assert_allclose(solution.value, entropic_value(plan), rtol=1e-6)
    assert_allclose(solution.potential(X), solution.f, atol=1e-7)


@pytest.mark.parametrize("mass", [0.05, 0.6, 1.0])
def test_an_exact_partial_value_is_that_of_pot(mass):
    result = jaxot.emd(COST, A, B, mass=mass)
    plan = ot.partial.partial_wasserstein(A, B, COST, m=min(mass, A.sum()))
    best, (rows, cols) = (plan * COST).sum(), map(np.asarray, result.marginals)
    assert_allclose([result.value, result.lower_bound], best, rtol=1e-6)
    assert result.lower_bound <= best * (1 + 1e-12)
    assert (rows <= A + 1e-12).all() and (cols <= B + 1e-12).all()
    assert_allclose(rows.sum(), mass, atol=1e-11, rtol=0)


def readings(option):
    """A program for the gradient of any mix of what a solution offers."""

    def mixed(inputs, mix):
        x, y, a, b, new, epsilon, setting = inputs
        solution = jaxot.solve(Points(x, y), a, b, epsilon=epsilon, tol=1e-12, **{option: setting})
        found = solution.value, solution.plan(), solution.log_plan(), solution.map(new)
        found += solution.potential(new), solution.marginals[0]
        parts = [jnp.vdot(part, random_like(part, 1)) for part in found]
        return mix @ jnp.array(parts), jnp.array(parts)

    return jax.jit(jax.grad(mixed, has_aux=True))


@pytest.mark.parametrize(("option", "settings"), [("rho", PAIRS), ("mass", [0.1, 0.8])])
def test_derivatives_of_plans_and_maps_agree_with_finite_differences(option, settings):
    """At the small epsilon, some lines of a partial plan hold less mass than rounding."""
    program, mixes = readings(option), np.eye(6)
    for setting, epsilon in itertools.product(settings, (EPSILON, 3e-3)):
        inputs = X, Y, A, B, Y[:3] + 0.1, np.array(epsilon), np.array(setting)
        direction = jax.tree.map(np.asarray, random_like(inputs, 2))
        expected = central_difference(lambda p: program(p, mixes[0])[1], inputs, direction, 1e-6)
        slopes = [sum(map(np.vdot, program(inputs, mix)[0], direction)) for mix in mixes]
        assert_allclose(slopes, expected, rtol=1e-5, equal_nan=False)


def test_derivatives_of_an_exact_partial_value_agree_with_those_of_pot():
    def theirs(inputs):
        cost, a, b, mass = inputs
        return ot.partial.partial_wasserstein2(a, b, cost, m=float(mass))

    inputs = COST, A, B, np.array(0.6)
    direction = jax.tree.map(np.asarray, random_like(inputs, 2))
    gradient = jax.jit(jax.grad(lambda p: jaxot.emd(*p[:3], mass=p[3]).value))(inputs)
    expected = central_difference(theirs, inputs, direction, 1e-6)
    assert_allclose(sum(map(np.vdot, gradient, direction)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass": 0.5, "rho": 1.0}, "not both"),
        ({"mass": 1.1}, "exceeds a total"),
        ({"mass": 0.0}, "mass must be positive"),
        ({"mass": np.nan}, "mass must be positive"),
        ({"mass": 0.5, "method": "ne"}, "method must be one of"),
        ({"rho": (1.0, 2.0, 3.0)}, "rho"),
        ({"rho": (1.0, -1.0)}, "rho must be positive"),
        ({"rho": (np.nan, 1.0)}, "rho must be positive"),
        ({"rho": (np.inf, np.inf)}, "MASS_MISMATCH"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxot.solve(Points(X, Y), A, B, **options)


def test_an_exact_mass_beyond_the_allowed_pairs_is_infeasible():
    with pytest.raises(ValueError, match="exceeds a total"):
        jaxot.emd(COST, A, B, mass=1.1)
    one_row = np.where(np.arange(len(A))[:, None] == 0, COST, np.inf)
    with pytest.warns(jaxot.SolveWarning):
        assert jaxot.emd(one_row, A, B, mass=2 * A[0]).status == Status.INFEASIBLE
