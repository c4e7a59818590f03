"""Transport on a line, and what rests on it: `sliced`, `soft_sort` and `soft_rank`."""

import jax
import numpy as np
import ot
import pytest
from checks import central_difference, clouds, gaussian, random_like, relative_error
from numpy.testing import assert_allclose
from scipy.stats import rankdata

import jaxot
from jaxot import Points
from jaxot.core.arrays import rising_order

X, Y, A, B = clouds(0)
KEY = jax.random.key(0)


@pytest.mark.parametrize("metric", [jaxot.sqeuclidean, jaxot.euclidean])
def test_emd_on_a_line_is_that_of_pot_and_certified(metric):
    for seed in range(40):
        random = np.random.default_rng(seed)
        x, y, a, b = clouds(seed, *random.integers(2, 17, 2), d=1)
        if seed % 2:  # ties among the points, and among the running sums of the weights
            x, y, a, b = x.round(1), y.round(1), ot.unif(len(x)), ot.unif(len(y))
        elif seed % 4:
            a = np.r_[0, a[1:] / a[1:].sum()]
        result, cost = jaxot.emd(Points(x, y, metric), a, b), ot.dist(x, y, metric.__name__)
        best, plan = ot.emd2_1d(x, y, a, b, metric.__name__), np.asarray(result.plan())
        f, g = np.asarray(result.f), np.asarray(result.g)
        assert_allclose([result.value, (plan * cost).sum(), a @ f + b @ g], best, rtol=1e-6)
        assert (f[:, None] + g <= cost + 1e-7)[a > 0].all()
        assert relative_error((plan.sum(1), plan.sum(0)), (a, b)) < 1e-12
        assert result.steps == 0


@pytest.mark.parametrize("far", [1.0, 1e15, 1.7e308])
def test_points_that_differ_in_their_last_bits_are_put_in_order(far):
    close = 1 + np.finfo(float).eps * np.arange(50)
    values = np.random.default_rng(0).permutation(np.r_[close, close, -far, far, np.inf])
    assert jax.jit(rising_order)(values).tolist() == np.argsort(values, stable=True).tolist()


def test_tails_below_the_rounding_of_the_running_sums_leave_the_bound_tight():
    for seed in range(20):
        x, y, _, _ = clouds(seed, 16, 16, d=1)
        a, b = gaussian(16, 3, 0.7), gaussian(16, 9, 0.7)
        result = jaxot.emd(Points(x, y), a, b)
        assert_allclose([result.value, result.lower_bound], ot.emd2_1d(x, y, a, b), rtol=1e-6)


def test_sliced_and_its_gradient_are_those_of_pot_along_the_same_directions():
    directions = np.asarray(jax.random.normal(KEY, (128, 2))).T
    directions = directions / np.linalg.norm(directions, axis=0)

    def theirs(inputs):
        x, y, a, b = inputs
        return ot.sliced_wasserstein_distance(x, y, a, b, projections=directions) ** 2

    inputs = X, Y, A, B
    value, gradient = jax.jit(jax.value_and_grad(lambda p: jaxot.sliced(*p, key=KEY)))(inputs)
    assert_allclose([value, jaxot.sliced(*inputs, key=KEY)], theirs(inputs), rtol=1e-10)
    dx, dy, da, db = map(np.asarray, random_like(inputs, 0))
    direction = dx, dy, da - da.mean(), db - db.mean()
    expected = central_difference(theirs, inputs, direction, 1e-8)
    assert_allclose(sum(map(np.vdot, gradient, direction)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X * np.nan}, "INVALID_INPUT"),
        ({"a": 2 * A}, "MASS_MISMATCH"),
        ({"y": Y[:, :1]}, "points must be"),
        ({"projections": 0}, "projections must be"),
    ],
)
def test_sliced_refuses_wrong_input(change, message):
    with pytest.raises(ValueError, match=message):
        jaxot.sliced(**{"x": X, "y": Y, "a": A, "b": B, "key": KEY} | change)


def test_soft_sorting_tends_to_sorting_in_any_units():
    v = np.array([3.0, -1.0, 7.0, 3.0, 0.5, 12.0, 5.0])
    for scaled in v, 1e6 * v + 1e9, 1e-9 * v:
        assert_allclose(jaxot.soft_sort(scaled, epsilon=1e-3), np.sort(scaled), rtol=1e-6)
        assert_allclose(jaxot.soft_rank(scaled, epsilon=1e-3), rankdata(v) - 1, atol=1e-6)
    assert_allclose(jaxot.soft_rank(np.ones(7)), 3)
    assert_allclose(jaxot.soft_sort(v, epsilon=1e6), v.mean(), rtol=1e-4)
    with pytest.raises(ValueError, match="an axis"):
        jaxot.soft_sort(1.0)
    with pytest.raises(ValueError, match="epsilon must be positive"):
        jaxot.soft_rank(v, epsilon=0.0)
    with pytest.raises(ValueError, match="INVALID_INPUT"):
        jaxot.soft_rank(np.r_[v[1:], np.nan])


def test_soft_ranks_of_a_batch_have_the_gradient_of_finite_differences():
    mix, direction = np.asarray(random_like(X.T, 0)), np.asarray(random_like(X.T, 1))

    def theirs(v):
        scores = (v - v.mean(1, keepdims=True)) / v.std(1, keepdims=True)
        costs = (scores[..., None] - np.linspace(-0.5, 0.5, 7)) ** 2
        plans = np.array([ot.sinkhorn([], [], cost, 0.2, stopThr=1e-14) for cost in costs])
        return np.vdot(7 * plans @ np.arange(7), mix)

    slope = jax.value_and_grad(lambda v: (jaxot.soft_rank(v, epsilon=0.2) * mix).sum())
    value, gradient = jax.jit(slope)(X.T)
    assert_allclose(value, theirs(X.T), rtol=1e-6)
    expected = central_difference(theirs, X.T, direction, 1e-4)
    assert_allclose(np.vdot(gradient, direction), expected, rtol=1e-5)
