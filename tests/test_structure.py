"""The verdict on total support, against matchings and linear programs from SciPy."""

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from jaxot.balancing.structure import analyse
from jaxot.costs.forms import Dense, Sparse

SIZE = 12
judge = jax.jit(analyse)


def verdict(pattern, a, b, form):
    """`(unplaced, crowded rows, crowded columns, vanishing, blocks)`, padded to one shape."""
    n, m = pattern.shape
    dtype = np.float64 if form == "dense" else np.float32
    cost = np.full((SIZE, SIZE), np.inf, dtype)
    cost[:n, :m] = np.where(pattern, 0, np.inf)
    a, b = (np.pad(side, (0, SIZE - len(side))).astype(dtype) for side in (a, b))
    rows, cols = np.indices(cost.shape, np.int32).reshape(2, -1)
    given = Dense(cost) if form == "dense" else Sparse(rows, cols, cost.ravel(), cost.shape)
    found = jax.tree.map(np.asarray, judge(given, a, b))
    return found._replace(
        crowded_rows=found.crowded_rows[:n],
        crowded_cols=found.crowded_cols[:m],
        vanishing=found.vanishing.reshape(SIZE, SIZE)[:n, :m],
        blocks=np.r_[found.blocks[:n], found.blocks[SIZE : SIZE + m]],
    )


def random_pattern(random, n, m):
    """A pattern with no empty line."""
    pattern = random.uniform(size=(n, m)) < random.uniform(0, 0.3)
    pattern[np.arange(n), random.integers(m, size=n)] |= ~pattern.any(1)
    pattern[random.integers(n, size=m), np.arange(m)] |= ~pattern.any(0)
    return pattern


def has_diagonal(pattern):
    return (maximum_bipartite_matching(sparse.csr_array(pattern)) >= 0).all()


def on_no_diagonal(pattern):
    """The definition: an entry is on a diagonal if its minor has one."""
    result = np.zeros_like(pattern)
    for i, j in np.argwhere(pattern):
        result[i, j] = not has_diagonal(np.delete(np.delete(pattern, i, 0), j, 1))
    return result


def always_zero(pattern, a, b):
    """None if infeasible, else the entries that are 0 in all matrices with these sums.

    In the cone of multiples of such matrices, all the other entries can be 1 or more at once.
    """
    i, j = np.nonzero(pattern)
    count = len(i)
    sums = np.r_[np.arange(len(a))[:, None] == i, np.arange(len(b))[:, None] == j].astype(float)
    best = linprog(
        np.r_[-np.ones(count), np.zeros(count + 1)],
        A_eq=np.c_[sums, sums, -np.r_[a, b]],
        b_eq=np.zeros(len(sums)),
        bounds=[(0, 1)] * count + [(0, None)] * (count + 1),
    )
    if best.fun > -0.5:
        return None
    result = np.zeros_like(pattern)
    result[i, j] = best.x[:count] < 0.5
    return result


def assert_agrees(found, pattern, a, b, expected):
    if expected is None:
        rows, cols = found.crowded_rows, found.crowded_cols
        assert (pattern[rows].any(0) == cols).all()
        assert found.unplaced > 0
        assert a[rows].sum() - b[cols].sum() == pytest.approx(found.unplaced * a.sum(), rel=1e-4)
        return "none"
    assert found.unplaced == 0
    np.testing.assert_array_equal(found.vanishing, expected)
    kept = sparse.csr_array(pattern & ~expected)
    blocks = connected_components(sparse.block_array([[None, kept], [kept.T, None]]))[1]
    np.testing.assert_array_equal(found.blocks[:, None] == found.blocks, blocks[:, None] == blocks)
    return "support" if expected.any() else "total"


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_squares_agree_with_matchings(form):
    random, seen = np.random.default_rng(0), []
    for _ in range(150):
        n = random.integers(2, SIZE + 1)
        pattern, ones = random_pattern(random, n, n), np.ones(n)
        expected = on_no_diagonal(pattern) if has_diagonal(pattern) else None
        found = verdict(pattern, ones, ones, form)
        seen.append(assert_agrees(found, pattern, ones, ones, expected))
    assert min(map(seen.count, ("none", "support", "total"))) >= 10


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize("sums", ["equal", "general"])
def test_rectangles_agree_with_linear_programs(form, sums):
    random, seen = np.random.default_rng(1), []
    for _ in range(200):
        n, m = random.choice([1, 2, 3, 4, 6, 8, 9, 12], 2)
        pattern = random_pattern(random, n, m)
        a, b = np.ones(n), np.full(m, n / m)
        if sums == "general":
            plan = pattern * random.uniform(0.1, 3, (n, m))
            a, b = plan.sum(1), plan.sum(0)
        pattern = pattern | (random.uniform(size=(n, m)) < random.choice([0, 0.05, 0.2]))
        if random.uniform() < 0.25:
            b = random.permutation(b)
        found = verdict(pattern, a, b, form)
        seen.append(assert_agrees(found, pattern, a, b, always_zero(pattern, a, b)))
    assert min(map(seen.count, ("none", "support", "total"))) >= 5


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_sums_over_many_orders_are_never_refused_for_their_rounding(form):
    random = np.random.default_rng(2)
    for _ in range(200):
        pattern = random_pattern(random, SIZE, SIZE)
        scales = 10.0 ** random.choice([0, -10, -20], (2, SIZE))
        plan = pattern * random.uniform(0.5, 1, pattern.shape) * np.minimum.outer(*scales)
        found = verdict(pattern, plan.sum(1), plan.sum(0), form)
        assert found.unplaced == 0
        assert not found.vanishing.any()


def test_long_chains():
    n = 20_000
    i, ones = np.arange(n, dtype=np.int32), np.ones(n, np.float32)

    def vanishing(*diagonals):
        cols = np.concatenate([(i + offset) % n for offset, _ in diagonals])
        values = np.concatenate([np.where(there, 0, np.inf) * ones for _, there in diagonals])
        found = judge(Sparse(np.tile(i, 3), cols, values.astype(np.float32), (n, n)), ones, ones)
        assert found.unplaced == 0
        return int(found.vanishing.sum())

    assert vanishing((0, True), (1, i < n - 1), (-1, i > 0)) == 0
    assert vanishing((0, True), (1, True), (-1, False)) == 0
    assert vanishing((0, True), (1, i < n - 1), (-1, False)) == n - 1
    assert vanishing((0, True), (1, i < n - 1), (-1, (i > 0) & (i != 777))) == 1
