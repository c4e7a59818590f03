"""Derivatives of `register` against finite differences, and its export for accelerators."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import central_difference, random_like
from scipy.spatial.transform import Rotation

from jaxot import Rigid, procrustes, register
from jaxot.core.programs import forget_programs
from jaxot.registration import partial

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 3)) * [3, 2, 1]
Y = Rotation.from_rotvec([0.1, 0.2, -0.2]).apply(X) + 1 + 0.1 * RANDOM.normal(size=(40, 3))
PROBES, COTANGENT = RANDOM.normal(size=(2, 4, 3))
STEP = 1e-4


def score(transform):
    return jnp.sum(transform(PROBES) * COTANGENT)


def inner(left, right):
    return float(sum(jax.tree.leaves(jax.tree.map(jnp.vdot, left, right))))


def test_partial_gradient_in_points_weights_prior_and_epsilon():
    def loss(point):
        x, y, a, b, prior, epsilon = point
        result = register(x, y, a, b, search="local", prior=prior, epsilon=epsilon, tol=1e-13)
        return score(result.transform)

    point = X, Y[:33], RANDOM.uniform(1, 2, 40), RANDOM.uniform(1, 2, 33), 0.1, 0.3
    direction = random_like(point, 1)
    expected = central_difference(loss, point, direction, STEP)
    assert inner(jax.grad(loss)(point), direction) == pytest.approx(float(expected), rel=1e-6)


@pytest.fixture
def fixed_tuning(monkeypatch):
    """The default epsilon is a constant to derivatives, so make it one to differences too."""

    def calibrated(self, misfit, roomy=True):
        return partial._Tuning(*(jnp.full_like(misfit.nearest, value) for value in (3e-4, 0.1)))

    monkeypatch.setattr(partial._Neighbours, "calibrated", calibrated)
    forget_programs()
    yield
    forget_programs()


def test_gradient_where_a_spring_holds_the_start(fixed_tuning):
    def loss(point):
        x, y, a, shift = point
        result = register(x, y, a, init=Rigid(np.eye(2), shift), tol=1e-13)
        return jnp.sum(result.transform(PROBES[:, :2]) * COTANGENT[:, :2])

    random = np.random.default_rng(0)
    along = np.linspace(0, 9, 74)
    wave = np.c_[along, np.sin(along**2 / 3)]
    x, y = (part + 0.01 * random.normal(size=(40, 2)) for part in (wave[:40], wave[34:]))
    point = x, y, random.uniform(1, 2, 40), np.array([0.02, -0.01])
    gradient, direction = jax.grad(loss)(point), random_like(point, 1)
    expected = central_difference(loss, point, direction, 1e-6)
    assert inner(gradient, direction) == pytest.approx(float(expected), rel=1e-5)
    assert np.abs(gradient[3]).max() > 0.01  # only the spring depends on the start


def test_complete_derivatives_to_second_order():
    def loss(point):
        options = {"partial": False, "epsilon": 0.5, "tol": 1e-12, "diff": "forward"}
        return score(register(*point, search="local", **options).transform)

    point = X, Y[:33]
    direction = random_like(point, 1)
    gradient, curvature = jax.jvp(jax.grad(loss), (point,), (direction,))
    assert inner(gradient, direction) == pytest.approx(
        float(central_difference(loss, point, direction, STEP)), rel=1e-6
    )
    expected = central_difference(jax.grad(loss), point, direction, STEP)
    np.testing.assert_allclose(np.concatenate(curvature), np.concatenate(expected), atol=1e-7)


def test_one_to_one_gradient_is_that_of_the_matched_pairs():
    def loss(x, y):
        result = register(x, y, search="local", partial=False)
        return score(result.transform), result.matches

    gradient, matches = jax.grad(loss, (0, 1), has_aux=True)(X, Y)
    expected = jax.grad(lambda x, y: score(procrustes(x, y[matches])), (0, 1))(X, Y)
    np.testing.assert_allclose(gradient, expected, atol=1e-12)


def test_default_gradient_in_float32_on_a_copy_with_padding(float32):
    x = np.float32(X)
    y = np.float32(Rotation.from_rotvec([2, 1, 0]).apply(X))
    a = np.float32(np.arange(40) < 35)
    holed = np.where(a[:, None] > 0, x, np.nan)
    gradient = jax.grad(lambda x: score(register(x, y, a).transform))(holed)
    expected = jax.grad(lambda x: score(procrustes(x, y, a)))(x)
    np.testing.assert_allclose(gradient, expected, atol=2e-3 * np.abs(expected).max())


def test_repeats_and_strays_in_float32_leave_the_gradient_as_it_was(float32):
    x = np.float32(np.r_[X[:30], X[:8], [[1e30, 0, 0], [0, -1e4, 0]]])
    y = np.float32(Rotation.from_rotvec([2, 1, 0]).apply(X))
    gradient = jax.grad(lambda x: score(register(x, y, np.ones(40, np.float32)).transform))(x)
    expected = jax.grad(lambda x: score(procrustes(x, y[:30])))(x[:30])
    expected = np.pad(expected, ((0, 10), (0, 0)))
    np.testing.assert_allclose(gradient, expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (13_000, {"search": "global", "init": np.eye(4)}),
        (600, {"partial": False, "search": "local", "model": "tps"}),
    ],
)
def test_value_and_gradient_export_for_accelerators(n, options, float32):
    def loss(x, y):
        result = register(x, y, **options)
        return result.transform(x).sum(), result

    cloud = jax.ShapeDtypeStruct((n, 3), jnp.float32)
    traced = jax.jit(lambda x, y: jax.tree.leaves(jax.grad(loss, (0, 1), has_aux=True)(x, y)))
    text = jax.export.export(traced, platforms=["cuda", "tpu"])(cloud, cloud).mlir_module()
    assert not re.findall(r".*(?:f64|callback).*", text)[:1]
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
