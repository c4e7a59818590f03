"""Clusters, duplicates and heavy tails, which `assign` and `emd` give to the simplex method."""

import jax
import numpy as np
import ot
import pytest
from scipy.optimize import linear_sum_assignment

import jaxot
from benchmarks.problems import UNEVEN, clouds, squared_distances, uneven_clouds
from benchmarks.stress.routes import ROUTES, run
from jaxot.matching.uneven import is_uneven


def weights(n, m):
    random = np.random.default_rng(1)
    return random.dirichlet(np.full(n, 5)), random.dirichlet(np.full(m, 5))


@pytest.mark.parametrize("kind", UNEVEN)
def test_assign_finds_the_optimum_in_few_searches(kind):
    x, y = uneven_clouds(kind, 602, 602)
    result, cost = jaxot.assign(jaxot.Points(x, y)), squared_distances(x, y)
    cols, best = np.asarray(result.cols), cost[linear_sum_assignment(cost)].sum()
    assert sorted(cols) == list(range(602)) and result.steps < 100
    np.testing.assert_allclose([cost[np.arange(602), cols].sum(), result.total], best, rtol=1e-12)


@pytest.mark.parametrize("kind", UNEVEN)
def test_emd_finds_the_optimum_among_padding(kind):
    (x, y), (a, b) = uneven_clouds(kind, 700, 530), weights(700, 530)
    cost, a[::7] = squared_distances(x, y), 0
    x[::7], a = np.nan, a / a.sum()
    result = jaxot.emd(jaxot.Points(x, y), a, b)
    plan = np.asarray(result.plan())
    np.testing.assert_allclose(np.r_[plan.sum(1), plan.sum(0)], np.r_[a, b], rtol=0, atol=1e-14)
    np.testing.assert_allclose([np.sum(plan * cost), result.value], ot.emd2(a, b, cost), rtol=1e-9)
    assert np.count_nonzero(plan) < 600 + 530 and result.steps < 100


def test_equal_weights_give_a_matching_and_a_step_limit_a_feasible_plan():
    points = jaxot.Points(*uneven_clouds("clusters", 600, 600))
    best = jaxot.emd(points)
    assert np.count_nonzero(best.plan()) == 600
    with pytest.warns(jaxot.SolveWarning, match="MAX_STEPS"):
        early, unproven = jaxot.emd(points, max_steps=3), jaxot.assign(points, max_steps=3)
    assert early.lower_bound < best.value < early.value and early.steps == unproven.steps == 3
    np.testing.assert_allclose(np.asarray(early.plan()).sum(0), 1 / 600)


def test_emd_pivots_on_a_matrix_of_clusters_too():
    cost, (a, b) = squared_distances(*uneven_clouds("clusters", 700, 530)), weights(700, 530)
    result = jaxot.emd(cost - 50, a, b).check()
    assert result.value == pytest.approx(ot.emd2(a, b, cost) - 50, rel=1e-9) and result.steps < 100


def test_matrices_without_clusters_are_left_to_the_path():
    random, grid = np.random.default_rng(0), np.indices((24, 24)).reshape(2, -1).T
    near = squared_distances(*random.random((2, 576, 2)))
    clusters = squared_distances(*uneven_clouds("clusters", 576, 576))
    assert is_uneven(clusters, None, None)
    clusters[3, 4] = np.inf
    for cost in squared_distances(grid, grid), near.clip(0, 0.01), 1 - np.eye(576), clusters:
        assert not is_uneven(cost, None, None)


def test_even_clouds_are_left_to_the_path():
    for x, y in clouds("standard", 600, 600), clouds("surfaces", 600, 600):
        assert not is_uneven(jaxot.Points(x, y), None, None)


def test_each_member_of_a_batch_takes_its_own_route_and_has_its_gradient():
    square = np.random.default_rng(0).random((553, 2))
    xs, ys = np.split(np.stack([np.vstack(uneven_clouds("Cauchy", 513, 40)), square]), [513], 1)
    a, b = weights(513, 40)
    value = jax.value_and_grad(lambda x, y: jaxot.emd(jaxot.Points(x, y), a, b).value)
    for x, y, found, gradient in zip(xs, ys, *jax.jit(jax.vmap(value))(xs, ys), strict=True):
        plan = ot.emd(a, b, squared_distances(x, y))
        assert found == pytest.approx(np.sum(plan * squared_distances(x, y)), rel=1e-6)
        np.testing.assert_allclose(gradient, 2 * (a[:, None] * x - plan @ y), atol=1e-4)


def test_wrong_values_are_refused_on_this_route_too():
    (x, y), (a, b) = uneven_clouds("clusters", 600, 600), weights(600, 600)
    with pytest.raises(ValueError, match="totals differ"):
        jaxot.emd(jaxot.Points(x, y), a, 2 * b)
    x[5] = np.nan
    for solver in jaxot.emd, jaxot.assign:
        with pytest.raises(ValueError, match="a point is NaN"):
            solver(jaxot.Points(x, y))


def test_float32_matches_the_bulk_of_heavy_tails_too():
    x, y = map(np.float32, uneven_clouds("Cauchy", 600, 600))
    cols, cost = np.asarray(jaxot.assign(jaxot.Points(x, y)).cols), squared_distances(x, y)
    best = cost[linear_sum_assignment(cost)].sum()
    assert cost[np.arange(600), cols].sum() == pytest.approx(best, rel=1e-6)


def test_float32_pivots_whose_potentials_dwarf_the_costs_are_not_trusted():
    route = next(route for route in ROUTES if str(route) == "assign 2-D pivots bare")
    assert run(route, np.float32, [5077]) == {"converged": 1}
