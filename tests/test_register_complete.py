"""`register(partial=False)`: the paper's path, against SciPy and POT, by SVD and by gradient."""

import numpy as np
import optax
import ot
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from jaxot import SolveWarning, Status, procrustes, register

PAPER = {"search": "local", "partial": False}
TURN = Rotation.from_rotvec([10, 20, -20], degrees=True).as_matrix()


def turned(n, seed, noise):
    random = np.random.default_rng(seed)
    x = random.normal(size=(n, 3)) * [3, 2, 1]
    return x, random.permutation(x @ TURN.T + 5 + noise * random.normal(size=(n, 3)))


def assert_stationary(result, x, y, **options):
    """The matching is optimal for the pose, and the pose for the matching."""
    partners = linear_sum_assignment(cdist(result.transform(x), y, "sqeuclidean"))[1]
    np.testing.assert_array_equal(result.matches[: len(x)], partners)
    best = procrustes(x, y[partners], **options)
    np.testing.assert_allclose(result.transform.homogeneous(), best.homogeneous(), atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("noise", "prior"), [(0, 0.0), (0.5, 0.0), (0.1, 2.0)])
def test_equal_sizes_end_on_an_exact_assignment(seed, noise, prior):
    x, y = turned(40, seed, noise)
    result = register(x, y, prior=prior, **PAPER)
    assert_stationary(result, x, y, prior=prior)
    assert result.overlap == 1 and result.epsilon == 0
    if not noise:
        np.testing.assert_allclose(result.transform.matrix, TURN, atol=1e-13)


def test_every_copy_of_a_point_gets_its_own_partner():
    x, y = (np.tile(cloud, (4, 1)) for cloud in turned(10, 0, 0))
    result = register(x, y, **PAPER)
    assert sorted(result.matches.tolist()) == list(range(40))
    np.testing.assert_allclose(result.transform(x), y[result.matches], atol=1e-12)


def test_strays_are_left_out_of_the_assignment():
    x, y = turned(39, 0, 0.1)
    far_x, far_y = np.r_[x, [[1e8, 0, 0]]], np.r_[y, [[0, -1e3, 0]]]
    result = register(far_x, far_y, **PAPER)
    assert_stationary(result, x, y)
    assert result.matches[39] == -1


def test_weights_decide_between_pairs_and_a_plan():
    x, y = turned(40, 0, 0.3)
    live = np.arange(40) < 30
    assert_stationary(register(x, y[::-1], 2.0 * live, 7.0 * live, **PAPER), x[:30], y[::-1][:30])

    a, b = np.random.default_rng(0).uniform(0.5, 1.5, (2, 40))
    result = register(x, y, a, b * live, **PAPER)
    costs = cdist(result.transform(x), y[:30], "sqeuclidean")
    a, b = a / a.sum(), b[:30] / b[:30].sum()
    plan = ot.sinkhorn(a, b, costs, float(result.epsilon), "sinkhorn_log", 20_000, stopThr=1e-7)
    np.testing.assert_allclose(result.transform(x), procrustes(x, y[:30], plan)(x), atol=1e-4)
    np.testing.assert_array_equal(result.matches, plan.argmax(1))


@pytest.mark.parametrize(
    ("optimizer", "model"), [(optax.lbfgs(), "rigid"), (optax.adam(0.01), "similarity")]
)
def test_optimizers_agree_with_the_closed_form(optimizer, model):
    x, y = turned(40, 1, 0.05)
    result = register(x, y, model=model, optimizer=optimizer, **PAPER)
    assert_stationary(result, x, y, model=model)
    rotation = result.transform.rotation
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-13)
    np.testing.assert_allclose(rotation, TURN, atol=0.02)


def test_an_optimizer_that_does_not_move_is_not_converged():
    with pytest.warns(SolveWarning, match="learning rate"):
        result = register(
            *turned(40, 1, 0), optimizer=optax.sgd(0.0), max_steps=6, history=8, **PAPER
        )
    assert result.status == Status.MAX_STEPS
    np.testing.assert_allclose(result.transform.matrix, np.eye(3))
    assert (result.history.error[:6] > 1e-3).all() and np.isnan(result.history.error[6:]).all()


def test_five_dimensions():
    random = np.random.default_rng(0)
    x = random.normal(size=(40, 5)) * [5, 4, 3, 2, 1]
    turn = np.eye(5)
    turn[1:4, 1:4] = TURN
    result = register(x, random.permutation(x) @ turn.T - 2, partial=False)
    np.testing.assert_allclose(result.transform.matrix, turn, atol=1e-13)


def test_a_moving_support_ends_where_all_pairs_do():
    x, y = turned(600, 0, 0.2)
    result = register(x, y, support=12, **PAPER)
    assert_stationary(result, x, y)
    np.testing.assert_allclose(result.transform.matrix, TURN, atol=0.02)
