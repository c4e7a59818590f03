import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from scipy.optimize import linear_sum_assignment

import jaxot
from benchmarks.harness import standard_pair
from benchmarks.magic import magic
from benchmarks.problems import clouds, squared_distances
from jaxot import Edges, Points, Status

inf = np.inf
quietly = jax.jit(jaxot.assign)


def optimum(cost):
    return cost[linear_sum_assignment(cost)].sum()


def as_edges(cost, size=None):
    rows, cols = np.nonzero(np.isfinite(cost))
    spare = (0, (size or cost.size) - len(rows))
    values = np.pad(cost[rows, cols], spare, constant_values=np.nan)
    return Edges(np.pad(rows, spare, constant_values=-1), np.pad(cols, spare), values, cost.shape)


def assert_certified(result, cost, objective):
    cols, f, g = (np.asarray(part) for part in (result.cols, result.f, result.g))
    rows = np.flatnonzero(cols >= 0)
    slack = 1e-11 * (np.abs(f).sum() + np.abs(g).sum())
    assert result.converged
    assert len(set(cols[rows])) == len(rows)
    assert float(result.total) == pytest.approx(cost[rows, cols[rows]].sum(), rel=1e-12)
    assert (cost - f[:, None] - g).min(initial=0) >= -slack
    assert f.sum() + g.sum() == pytest.approx(objective, abs=slack)


@pytest.mark.parametrize(
    ("cost", "options", "cols", "total"),
    [
        ([[inf, 4, 1], [2, inf, 6], [5, 3, inf]], {}, [2, 0, 1], 6),
        ([[2, 1, 1e30], [1, 2, 1e30], [1e30, 1e30, 5]], {}, [1, 0, 2], 7),
        ([[1, 1e30, 1e30], [2, 1e30, 1e30], [3, 0, inf]], {}, [0, 2, 1], 1e30),
        (np.full((4, 4), 7), {}, [0, 1, 2, 3], 28),
        ([[9, 2], [1, 8], [3, 3]], {}, [1, 0, -1], 3),
        ([[1, 9], [9, 8]], {"limit": 4}, [0, -1], 1),
        ([[1, 9], [9, -inf]], {"maximize": True}, [1, 0], 18),
        (Edges([0, 0, 1, 1], [0, 1, 0, 1], [0, 5, 5, 0], (2, 2)), {}, [0, 1], 0),
        (Edges([], [], [], (2, 2)), {"limit": 1}, [-1, -1], 0),
        (Points([0.0, 1.0], [2.0, 4.0]), {"maximize": True}, [1, 0], 17),
        (np.zeros((0, 3)), {}, [], 0),
        (np.zeros((2, 0)), {}, [-1, -1], 0),
    ],
)
def test_known_answers(cost, options, cols, total):
    result = jaxot.assign(cost, **options).check()
    assert result.cols.tolist() == cols
    assert result.total == total


def test_failures():
    infeasible = np.array([[3, inf, inf], [8, inf, inf], [1, 2, 4]])
    with pytest.warns(jaxot.SolveWarning, match="INFEASIBLE"):
        result = jaxot.assign(infeasible)
    assert result.total == inf
    with pytest.raises(jaxot.SolveError, match="no complete matching"):
        result.check()
    with pytest.warns(jaxot.SolveWarning, match="MAX_STEPS"):
        jaxot.assign(np.outer([1.0, 2, 3], [1, 2, 3]), max_steps=1)
    for bad in (np.nan, -inf):
        cost = np.array([[1, bad], [2, 3]])
        with pytest.raises(ValueError, match="NaN or -inf"):
            jaxot.assign(cost)
        assert quietly(cost).status == Status.INVALID_INPUT
        assert np.isnan(quietly(cost).total)
    with pytest.raises(ValueError, match="maximize"):
        jaxot.assign(np.eye(2), maximize=True, limit=1)
    with pytest.raises(ValueError, match="row_mask"):
        jaxot.assign(np.eye(2), row_mask=[True])
    with pytest.raises(ValueError, match=r"\(0, 1\) is listed twice"):
        jaxot.assign(Edges([0, 0, 1, 0], [0, 1, 0, 1], [0, 5, 5, 0], (2, 2)))
    with pytest.raises(ValueError, match=r"\(1, 2\) lies outside"):
        jaxot.assign(Edges([0, 0, 1, 1], [0, 1, 0, 2], [0, 5, 5, 0], (2, 2)))


def random_cost(random, shape, kind):
    if kind == 0:
        return squared_distances(
            random.normal(size=(shape[0], 2)), random.normal(size=(shape[1], 2)) + 1
        )
    if kind == 1:
        return random.integers(-3, 3, shape).astype(float)
    if kind == 2:
        return np.where(random.random(shape) < 0.5, 1e15, random.random(shape))
    return np.where(random.random(shape) < 0.9, inf, random.normal(size=shape))


@pytest.mark.parametrize("form", [np.asarray, as_edges])
def test_masks_limits_and_rectangles_agree_with_scipy(form):
    random = np.random.default_rng(0)
    for trial in range(60):
        cost = random_cost(random, (80, 84), trial % 4)
        rows, cols = random.random(80) < 0.9, random.random(84) < random.uniform(0.6, 1)
        limit = [inf, inf, 0.5][trial % 3]
        padded = np.where(rows[:, None] & cols, cost, np.nan)
        result = quietly(form(padded), limit=limit, row_mask=rows, col_mask=cols)
        live = cost[rows][:, cols]
        try:
            objective = optimum(np.minimum(live, limit))
        except ValueError:
            assert result.status == Status.INFEASIBLE
            continue
        unmatched = min(live.shape) - (result.cols >= 0).sum()
        assert result.total + (limit * unmatched if unmatched else 0) == pytest.approx(objective)
        assert_certified(result, np.where(np.isnan(padded), inf, cost), objective)


@pytest.mark.parametrize("shape", [(4, 4), (60, 60), (70, 70), (3, 2)])
def test_padding_takes_no_other_route(shape):
    """Without the path and with it, in the program that the test above compiled."""
    random, (n, m) = np.random.default_rng(0), shape
    masks = {"row_mask": np.arange(80) < n, "col_mask": np.arange(84) < m}
    for _ in range(5):
        cost = random_cost(random, (80, 84), 0)
        bare, padded = quietly(cost[:n, :m]), quietly(cost, limit=inf, **masks)
        assert padded.steps == bare.steps
        np.testing.assert_array_equal(padded.cols[:n], bare.cols)


@pytest.mark.parametrize("form", [np.asarray, jax.device_put, as_edges])
def test_new_sizes_and_options_compile_nothing(form):
    random = np.random.default_rng(0)
    jaxot.assign(form(np.eye(3)))
    with compilations() as compiled:
        for n, m in (1, 16), (16, 1), (4, 4), (3, 5), (0, 2):
            cost, mask = random.random((n, m)), np.arange(n) != 1
            assert_certified(jaxot.assign(form(cost)), cost, optimum(cost))
            result = jaxot.assign(form(cost), limit=0.2, row_mask=mask, max_steps=99)
            assert (result.cols.shape, result.f.shape, result.g.shape) == ((n,), (n,), (m,))
            objective = optimum(np.minimum(cost[mask], 0.2))
            assert_certified(result, np.where(mask[:, None], cost, inf), objective)
    assert compiled == []


def test_squares_agree_with_scipy_at_any_scale_and_order():
    random = np.random.default_rng(1)
    for trial in range(24):
        cost = random_cost(random, (100, 100), trial % 4) * 10.0 ** random.integers(-12, 12)
        cost[np.diag_indices(100)] = np.nan_to_num(cost.diagonal(), posinf=0)
        assert_certified(jaxot.assign(cost), cost, optimum(cost))
        shuffled = cost[random.permutation(100)].T
        assert jaxot.assign(shuffled).total == pytest.approx(optimum(cost), rel=1e-11)


@pytest.mark.parametrize(("n", "total"), [(20, 1910), (50, 22800), (200, 1990100), (250, 2911125)])
def test_magic_squares(n, total):
    result = jaxot.assign(magic(n)).check()
    assert (result.total, result.gap) == (total, 0)


def test_standard_pair():
    assert jaxot.assign(Points(*standard_pair(1024))).total == pytest.approx(58.5244089, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "total"), [("100", 305), ("400", 804), ("800", 1552), ("p800", 2239)]
)
def test_or_library(data, name, total):
    cost = jaxot.io.read_matrix(data / "assignment" / f"assign{name}.txt")
    assert jaxot.assign(cost).check().total == total


def test_lung_landmarks(data):
    for path in sorted((data / "lung").glob("*.csv")):
        table = np.genfromtxt(path, delimiter=",")
        table = table[~np.isnan(table).any(1)]
        mask = np.arange(128) < len(table)
        table = np.pad(table, ((0, 128 - len(table)), (0, 0)))
        result = jaxot.assign(Points(table[:, :3], table[:, 3:]), row_mask=mask, col_mask=mask)
        assert (result.cols != np.arange(128))[mask].sum() == (2 if "094" in path.name else 0)


@pytest.mark.parametrize("kind", ["standard", "clusters", "surfaces", "duplicates"])
def test_large_clouds_are_certified_on_all_pairs(kind):
    x, y = clouds(kind, 1550, 1550)
    cost = squared_distances(x, y)
    assert_certified(jaxot.assign(Points(x, y)), cost, optimum(cost))


@pytest.mark.parametrize(("rows", "limit"), [(1400, inf), (1600, inf), (1550, 0.02)])
def test_large_rectangles_and_limits(rows, limit):
    x, y = clouds("standard", 1600, 1500)
    mask = np.arange(1600) < rows
    result = jaxot.assign(Points(x, y), limit=limit, row_mask=mask)
    cost = np.where(mask[:, None], squared_distances(x, y), inf)
    assert_certified(result, cost, optimum(np.minimum(cost[mask], limit)))


def test_large_clouds_in_high_dimension_with_a_metric_of_ones_own():
    x, y = np.random.default_rng(0).normal(size=(2, 1550, 12))
    skewed = lambda p, q: jnp.abs(p - 2 * q).sum()  # noqa: E731
    cost = np.abs(x[:, None] - 2 * y).sum(-1)
    assert_certified(jaxot.assign(Points(x, y, skewed)), cost, optimum(cost))


def test_long_sparse_cycle():
    n = 200_000
    index = np.arange(n)
    cycle = Edges(np.tile(index, 2), np.r_[index, (index + 1) % n], np.repeat([2, 1], n), (n, n))
    result = jaxot.assign(cycle).check()
    assert result.total == n
    np.testing.assert_array_equal(result.cols, (index + 1) % n)


def test_integers_are_exact_or_say_so(float32):
    cost = np.random.default_rng(0).integers(0, 10**5, (70, 70))
    assert jaxot.assign(cost).check().total == optimum(cost)
    for offset in (2**26, 2**40):
        with pytest.warns(jaxot.SolveWarning, match="PRECISION_LIMIT"):
            jaxot.assign(cost + offset)


def test_unused_huge_costs_do_not_drown_float32(float32):
    random = np.random.default_rng(0)
    blocks = random.integers(0, 4, 70)
    cost = np.where(blocks[:, None] == blocks, random.random((70, 70)), 1e9).astype(np.float32)
    assert jaxot.assign(cost).check().total == pytest.approx(optimum(cost), rel=1e-5)


def test_gradient_is_that_of_the_matched_costs():
    x, y = jnp.array([0.0, 1.0]), jnp.array([4.0, 2.0])
    assert jax.grad(lambda x: jaxot.assign(Points(x, y)).total)(x).tolist() == [-4, -6]
    edges = lambda values: Edges([0, 0, 1, 1], [0, 1, 0, 1], values, (2, 2))  # noqa: E731
    gradient = jax.grad(lambda values: jaxot.assign(edges(values)).total)(jnp.array([5.0, 0, 1, 5]))
    assert gradient.tolist() == [0, 1, 1, 0]
