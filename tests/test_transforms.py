"""Laws of the transforms, and the nearest rotation with its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.spatial.transform import Rotation

from jaxot.registration import Affine, Rigid, Similarity, ThinPlateSpline, nearest_rotation
from jaxot.registration.rotation import turn

TURN = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
SHIFT = np.array([1.0, -2.0, 0.5])
POINTS = np.random.default_rng(0).normal(size=(7, 3))
LINEAR = [
    Rigid(jnp.array(TURN), jnp.array(SHIFT)),
    Similarity(jnp.array(2.5 * TURN), jnp.array(SHIFT)),
    Affine(jnp.array(TURN @ np.diag([1.0, 2.0, -3.0])), jnp.array(SHIFT)),
]
SPLINE = ThinPlateSpline(LINEAR[2], jnp.array(POINTS[:4]), jnp.array(POINTS[3:]), jnp.array(2.0))


@pytest.mark.parametrize("transform", LINEAR)
def test_call_inverse_and_homogeneous_agree(transform):
    moved = transform(POINTS)
    np.testing.assert_allclose(moved, POINTS @ np.array(transform.matrix).T + SHIFT)
    np.testing.assert_allclose(transform(POINTS[0]), moved[0])
    assert type(transform.inverse()) is type(transform)
    np.testing.assert_allclose(transform.inverse()(moved), POINTS)
    columns = np.c_[POINTS, np.ones(7)].T
    np.testing.assert_allclose((transform.homogeneous() @ columns).T, np.c_[moved, np.ones(7)])


def test_similarity_splits_into_scale_and_rotation():
    np.testing.assert_allclose(LINEAR[1].scale, 2.5)
    np.testing.assert_allclose(LINEAR[1].rotation, TURN)


def test_spline_follows_its_formula():
    distances = np.linalg.norm(POINTS[:, None] - POINTS[:4], axis=-1)
    np.testing.assert_allclose(SPLINE(POINTS), LINEAR[2](POINTS) - distances / 2 @ POINTS[3:])
    assert np.isfinite(jax.grad(lambda x: SPLINE(x).sum())(POINTS)).all()


@pytest.mark.parametrize("transform", [*LINEAR, SPLINE])
def test_a_batch_of_transforms_keeps_working(transform):
    other = jax.tree.map(lambda leaf: -leaf if leaf.ndim == 1 else leaf, transform)
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), transform, other)
    np.testing.assert_allclose(batch(POINTS), [transform(POINTS), other(POINTS)])
    clouds = np.stack([POINTS, 2 * POINTS])
    np.testing.assert_allclose(batch(clouds), [transform(POINTS), other(2 * POINTS)])
    np.testing.assert_allclose(transform(clouds)[1], transform(2 * POINTS))
    if isinstance(transform, Affine):
        np.testing.assert_allclose(
            batch.inverse().homogeneous(), np.linalg.inv(batch.homogeneous())
        )


def test_points_of_another_dimension_are_refused():
    with pytest.raises(ValueError, match="3-D"):
        LINEAR[0](np.zeros((4, 2)))


def test_nearest_rotation_has_a_gradient_at_equal_singular_values():
    gradient = jax.grad(lambda m: nearest_rotation(m)[1, 0])(2 * jnp.eye(2))
    np.testing.assert_allclose(gradient, [[0, -0.25], [0.25, 0]], atol=1e-14)


@pytest.mark.parametrize("values", [(2, 2, 2), (3, 1, 1), (3, 2, -1), (3, 2, 0)])
def test_nearest_rotation_is_right_to_second_order(values):
    matrix = jnp.array(TURN @ np.diag(values) @ TURN.T @ TURN.T)
    np.testing.assert_allclose(nearest_rotation(matrix), TURN.T, atol=1e-12)
    check_grads(jax.jit(nearest_rotation), (matrix,), order=2, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
def test_steps_stay_on_the_rotation_group(dimension):
    angles = np.random.default_rng(1).normal(size=dimension * (dimension - 1) // 2)
    rotation = np.eye(dimension) + np.array(turn(jnp.array(3 * angles), dimension))
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(dimension), atol=1e-14)
    np.testing.assert_allclose(np.linalg.det(rotation), 1)
