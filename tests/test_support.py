import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

import jaxot
from benchmarks.harness import standard_pair
from benchmarks.problems import squared_distances
from jaxot import Points, Status
from jaxot.core.pairs import is_repeat
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Sparse
from jaxot.spatial.kdtree import kd_order
from jaxot.spatial.search import best
from jaxot.transport.total_support import with_total_support


def random_support(random, a, b):
    n, m = len(a), len(b)
    rows, cols = np.nonzero(random.permutation(n * m).reshape(n, m) < n)
    plan = Sparse(jnp.int32(rows), jnp.int32(cols), jnp.asarray(random.random(n)), (n, m))
    pattern = np.zeros((n, m), bool)
    for part in jax.jit(with_total_support)((plan.rows, plan.cols, plan.values > 0), plan, a, b):
        i, j, listed = map(np.asarray, part)
        pattern[i[listed], j[listed]] = True
    assert pattern[rows, cols].all()
    return pattern


def test_every_pair_of_a_square_support_lies_on_a_diagonal():
    random = np.random.default_rng(0)
    for _ in range(10):
        pattern = random_support(random, np.ones(20), np.ones(20))
        assert pattern.sum() <= 3 * 20
        for i, j in np.argwhere(pattern):
            rest = np.delete(np.delete(pattern, i, 0), j, 1)
            assert (maximum_bipartite_matching(csr_array(rest)) >= 0).all()


def test_a_rectangular_support_carries_a_positive_plan():
    random = np.random.default_rng(1)
    for _ in range(10):
        a, b = random.dirichlet(np.ones(12)), random.dirichlet(np.ones(17))
        rows, cols = np.nonzero(random_support(random, a, b))
        sums = np.r_[rows == np.arange(12)[:, None], cols == np.arange(17)[:, None]].astype(float)
        # The plan is a free part plus a level on every pair; maximise that level.
        objective = np.r_[np.zeros(len(rows)), -1]
        assert -linprog(objective, A_eq=np.c_[sums, sums.sum(1)], b_eq=np.r_[a, b]).fun > 1e-7


@pytest.mark.parametrize(("n", "m"), [(40, 700), (300, 21_000)])
def test_the_search_is_exact(n, m):
    random = np.random.default_rng(2)
    for kind in range(4):
        x, y = random.normal(size=(n, 3)), random.normal(size=(m, 3)) + 5
        if kind == 1:
            x, y = np.round(x), np.round(y)
        g = [(y**2).sum(1) - ((y - 5) ** 2).sum(1), np.zeros(m), random.normal(size=m)][kind % 3]
        g = np.where(random.random(m) < (0.99 if kind == 3 else 0.1), -np.inf, g)
        found = best(Blockwise(jnp.asarray(x), jnp.asarray(y)), jnp.asarray(g), 6)
        scores = squared_distances(x, y) - g
        expected = np.sort(scores, axis=1)[:, :6]
        np.testing.assert_allclose(found.scores[:, 0], expected[:, 0], rtol=0, atol=1e-12)
        np.testing.assert_allclose(
            found.scores - expected[:, :1], expected - expected[:, :1], 1e-3, 1e-12
        )
        listed = np.isfinite(expected)
        np.testing.assert_allclose(
            np.take_along_axis(scores, np.asarray(found.cols), 1)[listed],
            found.scores[listed],
            atol=1e-12,
        )


def test_a_rough_search_finds_the_best_and_most_of_the_next():
    x, y = np.random.default_rng(4).random((2, 2000, 3))
    found = best(Blockwise(jnp.asarray(x), jnp.asarray(y)), jnp.zeros(2000), 8, rough=True)
    scores = squared_distances(x, y)
    np.testing.assert_array_equal(found.cols[:, 0], scores.argmin(1))
    np.testing.assert_allclose(np.take_along_axis(scores, np.array(found.cols), 1), found.scores)
    assert np.mean(found.scores <= np.sort(scores)[:, 7:8] + 1e-12) > 0.8


def test_kd_order_is_a_permutation_with_compact_runs():
    points = np.random.default_rng(3).random((1000, 2))
    order = np.asarray(kd_order(points))
    assert sorted(order) == list(range(1000))
    assert np.ptp(points[order[:992]].reshape(-1, 16, 2), axis=1).max(1).mean() < 0.2


@pytest.mark.parametrize("far", [0, 1e4])
def test_kd_order_cuts_at_the_median_beside_far_points(far):
    line = np.random.default_rng(3).permutation(2**14).astype(np.float32)[:, None]
    line = np.where(line == line.max(), line * (1 + far), line)
    cells = line[np.asarray(kd_order(line))].reshape(-1, 8)
    assert np.median(np.ptp(cells, axis=1)) == 7


def test_repeats_are_found():
    random = np.random.default_rng(4)
    rows, cols = random.integers(0, 40, (2, 3000), dtype=np.int32)
    first = np.unique(rows * 40 + cols, return_index=True)[1]
    repeats = is_repeat(jnp.asarray(rows), jnp.asarray(cols), jnp.ones(3000, bool))
    np.testing.assert_array_equal(np.flatnonzero(~repeats), np.sort(first))


@pytest.fixture(scope="module")
def weighted():
    random = np.random.default_rng(5)
    x, y = standard_pair(200)
    return x, y[:170], random.dirichlet(np.full(200, 5)), random.dirichlet(np.full(170, 5))


def outside_mass(solution, x, y, a, b):
    exponent = solution.f[:, None] + solution.g - squared_distances(x, y)
    everywhere = np.outer(a, b) * np.exp(exponent / solution.epsilon)
    return everywhere[np.asarray(solution.plan()) == 0].sum()


def test_a_support_that_is_large_enough_gives_the_dense_answer(weighted):
    x, y, a, b = weighted
    sparse = jaxot.solve(Points(x, y), a, b, epsilon=3e-4, support=16).check()
    dense = jaxot.solve(Points(x, y), a, b, epsilon=3e-4)
    assert np.abs(sparse.plan() - dense.plan()).sum() < 1e-7
    assert sparse.value == pytest.approx(float(dense.value), rel=1e-9)
    assert outside_mass(sparse, *weighted) <= sparse.dropped_mass * (1 + 1e-9) < 1e-8
    np.testing.assert_array_equal(sparse.edges().todense(), sparse.plan())


@pytest.mark.parametrize("epsilon", [3e-3, 0.1])
def test_a_support_that_is_too_small_says_so(weighted, epsilon):
    x, y, a, b = weighted
    with pytest.warns(jaxot.SolveWarning, match="SUPPORT_TOO_SMALL.*try epsilon"):
        sparse = jaxot.solve(Points(x, y), a, b, epsilon=epsilon, support=16)
    assert np.abs(sparse.plan().sum(0) - b).sum() + np.abs(sparse.plan().sum(1) - a).sum() < 1e-8
    assert 1e-8 < outside_mass(sparse, *weighted) <= sparse.dropped_mass * (1 + 1e-9)


def test_threshold_rho_and_gradient(weighted):
    x, y, a, b = weighted

    def loss(x, **options):
        solution = jaxot.solve(Points(x, y), a, b, epsilon=3e-4, rho=0.1, **options)
        return solution.transport_cost, solution

    gradient, sparse = jax.grad(loss, has_aux=True)(x, support=16, support_threshold=0.01)
    assert sparse.status == Status.CONVERGED
    assert (sparse.edges().rows >= 0).sum() < 8 * len(x)
    np.testing.assert_allclose(gradient, jax.grad(loss, has_aux=True)(x)[0], atol=1e-8)


def test_large_clouds_start_from_a_coarse_solution():
    x, y = standard_pair(1600)
    solution = jaxot.solve(Points(x, y[:1500]), epsilon=1e-4, support=16).check()
    assert outside_mass(solution, x, y[:1500], np.ones(1600) / 1600, np.ones(1500) / 1500) < 1e-8
    np.testing.assert_allclose(solution.apply_transpose(np.ones(1600)), 1 / 1500, rtol=1e-5)
