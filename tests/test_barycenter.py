"""Barycentres against POT, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from checks import central_difference, random_like
from numpy.testing import assert_allclose
from scipy.special import xlogy

import jaxot
from jaxot import Edges, Grid, Points, Status

RANDOM = np.random.default_rng(0)
GRID = Grid(np.linspace(0, 1, 5), np.linspace(0, 1, 4))
CELLS = GRID.points()
COSTS = ot.dist(CELLS)
MASSES = RANDOM.dirichlet(np.full(20, 3), 3)
WEIGHTS = np.array([0.2, 0.3, 0.5])
CLOUDS = [RANDOM.random((n, 2)) for n in (6, 9, 1)]
UNIFORM = [np.ones(len(cloud)) / len(cloud) for cloud in CLOUDS]
TIGHT = {"stopThr": 1e-13, "numItermax": 10**5, "method": "sinkhorn_log"}


def by_projections(costs, masses, weights, epsilon):
    """The barycentre and its value, by iterated Bregman projections."""
    kernels, scalings = [np.exp(-c / epsilon) for c in costs], [np.ones(len(CELLS))] * len(costs)
    for _ in range(3000):
        plans = [
            (a / (k @ v))[:, None] * k for a, k, v in zip(masses, kernels, scalings, strict=True)
        ]
        mass = np.prod(
            [p.sum(0) ** w for p, w in zip(plans, weights / weights.sum(), strict=True)], 0
        )
        scalings = [np.divide(mass, p.sum(0), out=0 * mass, where=mass > 0) for p in plans]
    plans = [plan * v for plan, v in zip(plans, scalings, strict=True)]
    terms = (
        p * np.minimum(c, 9) + epsilon * (xlogy(p, p) - p)
        for p, c in zip(plans, costs, strict=True)
    )
    return mass, weights @ [term.sum() for term in terms]


@pytest.mark.parametrize("cost", [GRID, COSTS], ids=["grid", "matrix"])
def test_one_cost_for_all(cost):
    found = jaxot.barycenter(cost, MASSES, WEIGHTS, epsilon=0.05)
    assert_allclose(found.mass, ot.barycenter(MASSES.T, COSTS, 0.05, WEIGHTS, **TIGHT), atol=1e-9)
    scaled = jaxot.barycenter(cost, 7 * MASSES, 3 * WEIGHTS, epsilon=0.05)
    mass, value = by_projections([COSTS] * 3, 7 * MASSES, 3 * WEIGHTS, 0.05)
    assert_allclose(scaled.mass, mass, atol=1e-8)
    assert scaled.value == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize("mixed", [False, True])
def test_inputs_of_different_sizes(mixed):
    matrices = [ot.dist(cloud, CELLS) for cloud in CLOUDS]
    costs = [Points(cloud, CELLS) for cloud in CLOUDS]
    if mixed:
        matrices[1][:, :3] = matrices[2][0, 7] = np.inf
        cols = np.delete(np.arange(20), 7)
        costs[1:] = matrices[1], Edges(0 * cols, cols, matrices[2][0, cols], (1, 20))
    found = jaxot.barycenter(costs, UNIFORM, WEIGHTS, epsilon=0.05)
    mass, value = by_projections(matrices, UNIFORM, WEIGHTS, 0.05)
    assert_allclose(found.mass, mass, atol=1e-9)
    assert found.value == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_a_small_epsilon_gives_the_optimum_of_the_linear_program(seed):
    masses = np.random.default_rng(seed).dirichlet(np.full(20, 0.3), 3)
    masses[0, masses[0] < 0.01] = 0
    masses /= masses.sum(1, keepdims=True)

    def total(mass):
        return WEIGHTS @ [ot.emd2(a, np.float64(mass) / mass.sum(), COSTS) for a in masses]

    found = jaxot.barycenter(GRID, masses, WEIGHTS, epsilon=1e-5)
    exact = ot.lp.barycenter(masses.T, COSTS, WEIGHTS, solver="highs").clip(0)
    assert total(np.asarray(found.mass)) == pytest.approx(total(exact), rel=1e-5)


def test_images_keep_their_shape_and_padding_is_ignored():
    images = np.concatenate([MASSES[:2], np.full((1, 20), np.nan)]).reshape(3, 5, 4)
    found = jaxot.barycenter(GRID, images, [0.4, 0.6, 0], epsilon=0.05)
    expected = ot.barycenter(MASSES[:2].T, COSTS, 0.05, np.array([0.4, 0.6]), **TIGHT)
    assert_allclose(found.mass, expected.reshape(5, 4), atol=1e-9)
    assert jaxot.barycenter(GRID, images, [0.4, 0.6, 0], epsilon=0.05, init=found).steps <= 1


def test_debiasing_is_pots_and_gives_equal_inputs_back():
    def debiased(masses):
        return jaxot.barycenter(COSTS, masses, WEIGHTS, epsilon=0.05, debias=True, tol=1e-9).mass

    expected = ot.bregman.barycenter_debiased(MASSES.T, COSTS, 0.05, WEIGHTS, **TIGHT)
    assert_allclose(debiased(MASSES), expected, atol=1e-7)
    assert_allclose(debiased(MASSES[[0, 0, 0]]), MASSES[0], atol=1e-7)


def test_debiased_gaussians_keep_their_width_in_float32(float32):
    line = np.linspace(-6, 6, 60)
    bells = np.exp(-((line - np.array([[-2], [2]])) ** 2) / (2 * 0.5**2))
    found = jaxot.barycenter(
        Grid(line), bells / bells.sum(1, keepdims=True), epsilon=0.5, debias=True
    )
    assert found.mass @ line**2 == pytest.approx(0.25, rel=0.02)  # Plain, it is 0.5.


@pytest.mark.parametrize(("cost", "debias"), [(GRID, False), (Points(CELLS, CELLS), True)])
def test_derivatives_are_those_of_differences(cost, debias):
    def score(inputs):
        cost, masses, weights, epsilon = inputs
        masses = masses * (masses[0].sum() / masses.sum(1, keepdims=True))
        found = jaxot.barycenter(cost, masses, weights, epsilon=epsilon, debias=debias, tol=1e-11)
        return found.value + jnp.sin(jnp.arange(20)) @ found.mass

    both, inputs = jax.jit(jax.value_and_grad(score)), (cost, MASSES, WEIGHTS, np.float64(0.05))
    change = jax.tree.map(lambda x, noise: (x + 0.01) * noise, inputs, random_like(inputs, 1))
    slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, both(inputs)[1], change)))
    moved = central_difference(lambda inputs: both(inputs)[0], inputs, change, 1e-5)
    assert slope == pytest.approx(float(moved), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((COSTS, MASSES * [[1], [2], [1]], WEIGHTS), {}, "totals differ, from 1 to 2"),
        ((COSTS, -MASSES, WEIGHTS), {}, "masses must be finite and not negative"),
        ((COSTS, MASSES, -WEIGHTS), {}, "weights must be finite and not negative"),
        ((COSTS, MASSES * [[1], [0], [1]], WEIGHTS), {}, "are zero"),
        ((COSTS * np.nan, MASSES, WEIGHTS), {}, "a cost is NaN"),
        ((COSTS, MASSES, WEIGHTS), {"epsilon": 0}, "epsilon must be positive"),
        ((COSTS, MASSES.T), {}, r"masses\[0\] must have shape \(20,\)"),
        ((COSTS, MASSES[0]), {}, "a row for each input"),
        (([COSTS, COSTS], MASSES), {}, "masses for each input"),
        (([COSTS, COSTS[:, :5]], MASSES[:2]), {}, "one support"),
        ((COSTS[:, :5], MASSES), {"debias": True}, "costs within the support"),
        ((COSTS + 1, MASSES, WEIGHTS), {"debias": True, "tol": 1e-9}, "zeros on its diagonal"),
        ((COSTS, MASSES), {"init": MASSES[0]}, "earlier barycentre"),
    ],
)
def test_wrong_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jaxot.barycenter(*arguments, **{"epsilon": 0.05} | options)


def test_inputs_that_cannot_agree_are_not_converged():
    apart = np.where(np.eye(20), 0, np.inf)
    with pytest.warns(jaxot.SolveWarning):
        disjoint = jaxot.barycenter(apart, np.eye(20)[:3], WEIGHTS, epsilon=0.05)
        unequal = jaxot.barycenter(apart, MASSES, WEIGHTS, epsilon=0.05)
    assert disjoint.status == Status.INFEASIBLE and not unequal.converged


def free(clouds, masses=UNIFORM, weights=WEIGHTS, epsilon=0.02):
    return jaxot.free_barycenter(clouds, masses, weights, size=4, epsilon=epsilon, tol=1e-11)


def test_free_points_are_the_means_of_where_they_go():
    found, own = free(CLOUDS, [2 * a for a in UNIFORM]), np.full(4, 0.5)
    points, means, value = np.asarray(found.points), 0, 0
    for cloud, a, weight in zip(CLOUDS, UNIFORM, WEIGHTS, strict=True):
        costs, product = ot.dist(points, cloud), np.outer(own, 2 * a)
        plan = ot.sinkhorn(own, 2 * a, costs, 0.02, **TIGHT)
        means += weight * 2 * plan @ cloud
        value += weight * np.sum(
            plan * costs + 0.02 * (xlogy(plan, plan / product) - plan + product)
        )
    assert_allclose(points, means, atol=1e-8)
    assert found.value == pytest.approx(value, rel=1e-8)
    assert len(np.unique(points.round(3), axis=0)) == 4


def test_free_points_have_the_derivatives_of_differences():
    def score(inputs):
        found = free(inputs[0], UNIFORM, *inputs[1:])
        return found.value + jnp.sum(jnp.sin(3 * found.points))

    both, inputs = jax.jit(jax.value_and_grad(score)), (CLOUDS, WEIGHTS, np.float64(0.02))
    change = jax.tree.map(jnp.multiply, inputs, random_like(inputs, 1))
    slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, both(inputs)[1], change)))
    moved = central_difference(lambda inputs: both(inputs)[0], inputs, change, 1e-5)
    assert slope == pytest.approx(float(moved), rel=1e-5)
    with pytest.raises(ValueError, match="a point is NaN"):
        free([CLOUDS[0] * np.nan, *CLOUDS[1:]])
