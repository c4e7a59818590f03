"""`gromov` against POT, its definition and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from checks import central_difference, random_like
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from scipy.special import kl_div

import jaxot
from jaxot import Points, gromov
from jaxot.io import read_points

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(9, 3)) * [1, 0.7, 0.4], RANDOM.normal(size=(8, 2)) * [1, 0.5]
A, B = RANDOM.dirichlet(np.full(9, 5)), RANDOM.dirichlet(np.full(8, 5))
LEFT, RIGHT = ot.dist(X), ot.dist(Y)
DIRECTED = LEFT + RANDOM.random((9, 9)), RIGHT + RANDOM.random((8, 8))
COLOURS = RANDOM.random((9, 2)) * 3, RANDOM.random((8, 2)) * 3
FEATURES = ot.dist(*COLOURS)
CLOUDS = Points(X, X), Points(Y, Y)


def linearised(plan, left=LEFT, right=RIGHT, alpha=1.0):
    """The objective without its entropy, and its gradient."""
    squares = (left[:, None, :, None] - right[None, :, None]) ** 2
    there, back = np.einsum("ijkl,kl", squares, plan), np.einsum("klij,kl", squares, plan)
    value = np.sum((alpha * there + (1 - alpha) * FEATURES) * plan)
    return value, alpha * (there + back) + (1 - alpha) * FEATURES


def assert_stationary(found, *spaces, alpha=1.0, rho=None, b=B):
    plan, epsilon = np.asarray(found.plan()), float(found.epsilon)
    value, gradient = linearised(plan, *spaces, alpha=alpha)
    value += epsilon * kl_div(plan, np.outer(A, b)).sum()
    best = jaxot.solve(gradient, A, b, epsilon=epsilon, rho=rho)
    if rho is not None:
        value += rho * (kl_div(plan.sum(1), A).sum() + kl_div(plan.sum(0), b).sum())
    assert np.abs(best.plan() - plan).sum() < 1e-5
    assert found.value == pytest.approx(value, rel=1e-5)
    assert found.distortion == pytest.approx(linearised(plan, *spaces)[0], rel=1e-4)
    assert_allclose(found.f[:, None] + found.g, best.f[:, None] + best.g, atol=1e-3)


@pytest.mark.parametrize("spaces", [(LEFT, RIGHT), DIRECTED], ids=["symmetric", "directed"])
def test_matrices_give_pots_plan(spaces):
    found = gromov(*spaces, A, B, epsilon=1.0)
    assert_stationary(found, *spaces)
    assert_allclose(
        found.plan(), ot.gromov.entropic_gromov_wasserstein(*spaces, A, B, epsilon=1), atol=1e-6
    )
    assert gromov(*spaces, A, B, epsilon=1.0, init=found).steps <= 2


def test_fused_matrices_give_pots_plan():
    found = gromov(LEFT, RIGHT, A, B, epsilon=0.5, features=FEATURES, alpha=0.3)
    assert_stationary(found, alpha=0.3)
    expected = ot.gromov.entropic_fused_gromov_wasserstein(
        FEATURES, LEFT, RIGHT, A, B, epsilon=0.5, alpha=0.3
    )
    assert_allclose(found.plan(), expected, atol=1e-6)


def test_clouds_are_stationary_at_any_scale_and_place():
    found = gromov(*CLOUDS, A, B)
    assert_stationary(found)
    x, y = 1e3 * X + 1e7, 1e3 * Y
    assert_allclose(gromov(Points(x, x), Points(y, y), A, B).plan(), found.plan(), atol=1e-6)


@pytest.mark.parametrize("clouds", [False, True])
def test_unbalanced_fused_plans_are_stationary(clouds):
    spaces, features = (CLOUDS, Points(*COLOURS)) if clouds else ((LEFT, RIGHT), FEATURES)
    for rho in 0.3, 30.0:
        found = gromov(*spaces, A, 2 * B, epsilon=0.5, features=features, alpha=0.7, rho=rho)
        assert_stationary(found, alpha=0.7, rho=rho, b=2 * B)


def test_a_plan_that_plain_rounds_would_flip_between_two_settles():
    left, right = np.diag(X[:, 0] ** 2), -np.diag(Y[:, 0] ** 2)  # The distortion is convex.
    assert_stationary(gromov(left, right, A, B, epsilon=0.01), left, right)


@pytest.mark.parametrize("clouds", [False, True])
def test_no_entropy_leaves_no_better_plan_for_the_gradient(clouds):
    spaces, features = (CLOUDS, Points(*COLOURS)) if clouds else ((LEFT, RIGHT), FEATURES)

    def value(a):
        found = gromov(*spaces, a, B, epsilon=0, features=features, alpha=0.7)
        return found.value, found

    both = jax.jit(jax.value_and_grad(value, has_aux=True))
    (_, found), slope = both(A)
    plan = np.asarray(found.check().plan())
    total, gradient = linearised(plan, alpha=0.7)
    assert_allclose(np.r_[plan.sum(1), plan.sum(0)], np.r_[A, B], atol=1e-9)
    assert found.value == pytest.approx(total) and found.epsilon == 0
    assert np.sum(gradient * plan) == pytest.approx(ot.emd2(A, B, gradient), rel=1e-6)
    assert (
        total <= ot.gromov.fused_gromov_wasserstein2(FEATURES, LEFT, RIGHT, A, B, alpha=0.7) + 1e-9
    )
    change = A - A[::-1]
    moved = central_difference(lambda a: both(a)[0][0], A, change, 1e-6)
    assert slope @ change == pytest.approx(float(moved), rel=1e-4)  # Each value has emd's gap.


@pytest.mark.parametrize(("dtype", "pivots"), [(np.float64, 1), (np.float32, 1), (np.float64, 0)])
def test_rounds_without_entropy_end_on_padded_and_tied_costs(dtype, pivots, monkeypatch):
    """Each round pivots from the last one's basis or, as on an accelerator, calls `emd`."""
    monkeypatch.setenv("JAXOT_ONE_KERNEL", str(pivots))
    random, n, m = np.random.default_rng(1), 40, 33 + pivots  # A shape for each program.
    x, y = random.normal(size=(6, n, 2)), random.normal(size=(6, m, 2))
    x[::2], y[::2] = x[::2].round(), y[::2].round()
    left, right = (np.linalg.norm(p[:, None] - p[:, :, None], axis=-1) for p in (x, y))
    a, b = (random.random((6, k)) * (random.random((6, k)) < 0.8) for k in (n, m))
    inputs = [dtype(part) for part in (left, right, (a.T / a.sum(1)).T, (b.T / b.sum(1)).T)]
    found = jax.vmap(lambda *given: gromov(*given, epsilon=0))(*inputs)
    assert found.converged.all()
    slack = 1e-5 if dtype == np.float64 else 3e-3
    for plan, *given in zip(np.float64(jax.vmap(type(found).plan)(found)), *inputs, strict=True):
        sums = plan.sum(1), plan.sum(0)
        assert_allclose(np.concatenate(sums), np.concatenate(given[2:]), atol=slack / 1000)
        gradient = np.einsum("ijkl,kl", (given[0][:, None, :, None] - given[1][:, None]) ** 2, plan)
        assert np.sum(gradient * plan) == pytest.approx(ot.emd2(*sums, gradient), rel=slack)


@pytest.mark.parametrize("clouds", [False, True])
def test_derivatives_are_those_of_differences(clouds):
    def score(inputs):
        left, right, features, a, epsilon, alpha, rho = inputs
        spaces = (Points(left, left), Points(right, right)) if clouds else (left, right)
        options = {"epsilon": epsilon, "features": features, "alpha": alpha, "rho": rho}
        found = gromov(*spaces, a / a.sum(), B, tol=1e-11, **options)
        return found.value + jnp.sum(found.plan() * jnp.sin(9 * FEATURES)) + found.f[0]

    spaces = (X, Y, Points(*COLOURS)) if clouds else (LEFT, RIGHT, FEATURES)
    inputs = *spaces, A, np.float64(1), np.float64(0.7), np.float64(9) if clouds else None
    both, change = (
        jax.jit(jax.value_and_grad(score)),
        jax.tree.map(jnp.multiply, inputs, random_like(inputs, 1)),
    )
    slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, both(inputs)[1], change)))
    moved = central_difference(lambda inputs: both(inputs)[0], inputs, change, 1e-5)
    assert slope == pytest.approx(float(moved), rel=1e-5)


def test_a_turned_scan_is_found_in_float32(data, float32):
    scan, random = read_points(data / "bunny/bun000.ply"), np.random.default_rng(1)
    x, y = (scan[random.choice(len(scan), size)] for size in (600, 500))
    turned = Rotation.from_rotvec([0, 90, 120], degrees=True).apply(y)
    landed = 600 * gromov(Points(x, x), Points(turned, turned)).apply(y)
    assert np.linalg.norm(landed - x, axis=1).mean() < 0.25 * np.sqrt(x.var(0).sum())


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((LEFT[:5], RIGHT), {}, r"must be \(n, n\)"),
        ((LEFT, RIGHT), {"features": FEATURES.T}, r"and \(n, m\)"),
        ((LEFT, RIGHT), {"init": FEATURES.T}, "init must be a plan"),
        ((LEFT, RIGHT), {"epsilon": 0, "rho": 1}, "rho needs a positive epsilon"),
        ((LEFT, RIGHT, A, B), {"epsilon": -1}, "epsilon must be positive"),
        ((LEFT, RIGHT, A, B), {"epsilon": 1, "alpha": 2}, "alpha must lie"),
        ((LEFT, RIGHT, A, 2 * B), {"epsilon": 1}, "the totals differ"),
        ((LEFT, RIGHT + np.inf, A, B), {"epsilon": 1}, "must be finite"),
        ((LEFT * np.nan, RIGHT, A, B), {"epsilon": 1}, "a cost is NaN"),
        ((Points(X, X[::-1]), CLOUDS[1], A, B), {}, "a cloud with itself"),
    ],
)
def test_wrong_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        gromov(*arguments, **options)
