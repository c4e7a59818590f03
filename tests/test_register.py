"""`register` on small clouds with known answers. Padding to one size lets them share a program."""

import itertools

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from jaxot import Rigid, SolveError, SolveWarning, Status, procrustes, register

SIZE = 64
Q = np.array([[0.0, 0, 0], [4, 0, 0], [0, 2, 0], [0, 0, 1], [3, 1, 2]])


def pad(points):
    filler = np.full((SIZE - len(points), points.shape[1]), np.nan)
    return np.r_[points, filler], 1.0 * (np.arange(SIZE) < len(points))


def fit(x, y, **options):
    (x, a), (y, b) = pad(x), pad(y)
    return register(x, y, a, b, **options)


def about_z(degrees):
    return Rotation.from_euler("z", degrees, degrees=True).as_matrix()


def posed(n, seed, noise=0.0):
    """Points, a shuffled copy in a random pose, that rotation, and each point's partner."""
    random = np.random.default_rng(seed)
    x, turn, order = random.normal(size=(n, 3)), Rotation.random(rng=random), random.permutation(n)
    y = turn.apply(x) + 3 * random.normal(size=3) + noise * random.normal(size=(n, 3))
    return x, y[order], turn.as_matrix(), np.argsort(order)


@pytest.mark.parametrize("offset", [0, (5e5, 5e6, 100)])
def test_direction_and_map_coordinates(offset):
    order = [3, 0, 4, 1, 2]
    result = fit(Q + offset, (Q @ about_z(10).T + (1, 2, 3))[order] + offset)
    assert type(result.transform) is Rigid and not result.ambiguous
    assert result.transform.matrix[1, 0] == pytest.approx(0.173648, abs=1e-6)
    assert result.matches.tolist() == [*np.argsort(order), *[-1] * (SIZE - 5)]
    assert result.rmse < 1e-6 and result.overlap == 1


@pytest.mark.parametrize(("n", "seed"), list(itertools.product([5, 6, 12, 64], range(10))))
def test_copies_come_back_to_rounding_from_any_pose(n, seed):
    x, y, turn, partners = posed(n, seed)
    result = fit(x, y)
    np.testing.assert_allclose(result.transform.matrix, turn, atol=1e-13)
    np.testing.assert_array_equal(result.matches[:n], partners)


@pytest.mark.parametrize("seed", range(10))
def test_outliers_and_missing_points_are_left_out(seed):
    x, y, turn, partners = posed(60, seed)
    y[45:] = y.mean(0) + 1.5 * np.random.default_rng(seed + 99).normal(size=(15, 3))
    result = fit(x, y)
    np.testing.assert_allclose(result.transform.matrix, turn, atol=1e-12)
    np.testing.assert_array_equal(result.matches[:60], np.where(partners < 45, partners, -1))
    assert result.overlap == pytest.approx(0.75) and not result.ambiguous


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_copy_is_fitted_as_if_its_pairs_were_known(seed):
    x, y, _, partners = posed(50, seed, noise=0.01)
    result = fit(x, y)
    np.testing.assert_allclose(result.transform(x), procrustes(x, y[partners])(x), atol=1e-3)
    distances = cdist(result.transform(x), y)
    np.testing.assert_array_equal(result.matches[:50], distances.argmin(1))
    assert distances.min(1).max() < result.match_radius < 0.3
    assert result.rmse == pytest.approx(np.sqrt(np.mean(distances.min(1) ** 2)))


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e12, 0), (1, 5e6)])
def test_units_and_offsets_change_nothing(unit, offset):
    x, y, *_ = posed(50, 0, noise=0.05)
    plain, other = fit(x[:40], y), fit(x[:40] * unit + offset, y * unit + offset)
    np.testing.assert_allclose(other.transform.matrix, plain.transform.matrix, atol=1e-6)
    np.testing.assert_allclose(other.rmse, unit * plain.rmse, rtol=1e-5)


def test_a_far_outlier_does_not_set_the_scale():
    x, y, turn, _ = posed(60, 0)
    result = fit(np.r_[x, [[1e4, 0, 0]]], np.r_[y, [[0, -300, 0]]])
    np.testing.assert_allclose(result.transform.matrix, turn, atol=1e-10)


@pytest.mark.parametrize("distance", [3, 10, 50, 1e3, 1e8, 1e307])
@pytest.mark.parametrize("counts", [(1, 0), (0, 1), (4, 3)])
def test_stray_points_change_nothing(distance, counts):
    x, y, _, partners = posed(60, 0, noise=0.01)
    strays = distance * (2 + np.random.default_rng(0).normal(size=(2, 4, 3)) ** 2)
    result = fit(np.r_[x, strays[0, : counts[0]]], np.r_[y, -strays[1, : counts[1]]])
    np.testing.assert_allclose(result.transform(x), fit(x, y).transform(x), atol=1e-4)
    assert result.matches.tolist() == [*partners, *[-1] * 4] and not result.ambiguous
    assert result.overlap == pytest.approx(60 / (60 + counts[0]))


def test_a_placeholder_in_both_clouds_does_not_pin_the_start():
    x, placeholders = posed(25, 0)[0], np.full((39, 3), 999.0)
    result = fit(np.r_[placeholders, x], np.r_[x @ about_z(5).T, placeholders], init=np.eye(4))
    np.testing.assert_allclose(result.transform.matrix, about_z(5), atol=1e-12)


def test_a_far_point_with_a_counterpart_is_matched():
    x = np.r_[posed(30, 0)[0], [[500, 0, 0], [0, 0, -1e4]]]
    result = fit(x, x[::-1] @ about_z(100).T)
    assert result.matches[:32].tolist() == [*range(31, -1, -1)] and result.overlap == 1


@pytest.mark.parametrize("seed", range(4))
def test_repeated_points_change_nothing(seed):
    x, y, _, partners = posed(16, seed, noise=0.03)
    random = np.random.default_rng(seed)
    often = random.dirichlet(np.full(16, 0.3))
    rows, cols = (random.permutation([*range(16), *random.choice(16, 48, p=often)]) for _ in "xy")
    plain, result = fit(x, y), fit(x[rows], y[cols])
    np.testing.assert_allclose(result.transform(x), plain.transform(x), atol=1e-6)
    np.testing.assert_allclose(result.rmse, plain.rmse, rtol=1e-5)
    np.testing.assert_array_equal(cols[result.matches], partners[rows])


@pytest.mark.parametrize(
    "points", [np.outer([0, 1, 2.5, 7], [0.6, 0.8, 0]), np.tile([0.1, 0.2, 0.7], (3, 1)), Q[1:2]]
)
def test_degenerate_clouds_are_fitted_and_marked(points):
    result = fit(points, points @ about_z(20).T + 1)
    assert result.converged and result.ambiguous and result.rmse < 1e-12
    assert np.linalg.det(result.transform.matrix) == pytest.approx(1)
    assert np.trace(result.transform.matrix) > np.trace(about_z(20.1))


@pytest.mark.parametrize(
    ("sides", "turned", "smallest"), [((3, 2, 1), 160, -20), ((1, 1, 1), 55, -35)]
)
def test_among_equal_fits_the_smallest_rotation_wins(sides, turned, smallest):
    box = np.array(list(itertools.product([-1.0, 1.0], repeat=3))) * sides
    target = box @ about_z(turned).T
    result = fit(box, target)
    np.testing.assert_allclose(result.transform.matrix, about_z(smallest), atol=1e-12)
    assert result.ambiguous and result.runner_up_scores[0] == pytest.approx(1, abs=1e-3)
    assert cdist(result.runners_up(box)[0], target).min(1).max() < 1e-3
    assert np.abs(result.runners_up.matrix[0] - result.transform.matrix).max() > 0.5


def test_a_local_search_stays_near_its_start():
    box = np.array(list(itertools.product([-1.0, 1.0], repeat=3))) * (3, 2, 1)
    start = Rigid(about_z(170), np.zeros(3))
    first = fit(box, box + 0.1, init=start)
    for init in (start, start.homogeneous(), first):
        np.testing.assert_allclose(
            fit(box, box + 0.1, init=init).transform.matrix, about_z(180), atol=1e-12
        )


@pytest.mark.parametrize("search", ["local", "global"])
def test_a_start_is_kept_over_a_pose_that_is_only_a_little_better(search):
    box = np.array(list(itertools.product([-1.0, 1.0], repeat=3))) * (3, 2, 1)
    x = np.r_[box, [[2, 1, 0]]]
    result = fit(x, x, init=Rigid(about_z(175), np.zeros(3)), search=search)
    np.testing.assert_allclose(result.transform.matrix, about_z(180), atol=1e-12)
    assert result.ambiguous or search == "local"


@pytest.mark.parametrize(("search", "degrees"), [("local", 40), ("global", 150)])
@pytest.mark.parametrize("seed", range(3))
def test_a_start_is_left_for_a_pose_that_is_clearly_better(search, degrees, seed):
    x = posed(64, seed)[0] * (3, 2, 1)
    result = fit(x[:58], x[6:], init=Rigid(about_z(degrees), np.ones(3)), search=search)
    np.testing.assert_allclose(result.transform.matrix, np.eye(3), atol=1e-10)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_transposed_start_is_refused_in_any_units(unit):
    start = np.asarray(Rigid(about_z(30), unit * np.array([1.0, 2, 3])).homogeneous())
    with pytest.raises(ValueError, match="transposed"):
        fit(Q * unit, Q * unit, init=start.T)


def test_each_start_of_a_batch_is_checked():
    x, a = pad(Q)
    start = np.asarray(Rigid(about_z(3), np.full(3, 0.1)).homogeneous())
    statuses = jax.jit(jax.vmap(lambda init: register(x, x, a, a, init=init).status))
    assert statuses(np.stack([start, start.T])).tolist() == [Status.CONVERGED, Status.INVALID_INPUT]


def test_the_step_limit_is_reported():
    x, y, *_ = posed(50, 0, noise=0.05)
    with pytest.warns(SolveWarning, match="still moving after 1 "):
        result = fit(x, y, max_steps=1)
    assert result.status == Status.MAX_STEPS and np.isfinite(result.transform.matrix).all()
    with pytest.raises(SolveError, match="MAX_STEPS"):
        result.check()


def test_a_ragged_batch_has_one_status_a_member():
    pairs = [(Q, Q), posed(40, 1, noise=0.02)[:2], (Q, Q[:0]), (Q, Q * [1, np.nan, 1])]
    (x, a), (y, b) = (
        map(np.stack, zip(*map(pad, side), strict=True)) for side in zip(*pairs, strict=True)
    )
    batch = jax.jit(jax.vmap(register))(x, y, a, b)
    assert batch.status.tolist() == [Status.CONVERGED] * 2 + [Status.INVALID_INPUT] * 2
    assert np.isnan(batch.transform.matrix[2:]).all() and (batch.matches[2:] == -1).all()
    for member in range(2):
        alone = fit(*pairs[member])
        np.testing.assert_allclose(batch.transform(Q)[member], alone.transform(Q), atol=1e-7)
        np.testing.assert_array_equal(batch.matches[member], alone.matches)
    with pytest.raises(SolveError, match=r"member \[2\].*weights of target are all 0"):
        batch.check()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": np.zeros(SIZE)}, "shape"),
        ({"target": np.zeros((0, 3))}, "shape"),
        ({"target": np.zeros((SIZE, 2))}, "3-D but target is 2-D"),
        ({"source": np.ones((SIZE, 4)), "target": np.ones((SIZE, 4)), "search": "global"}, "4-D"),
        ({"a": np.ones(3)}, "a must have shape"),
        ({"a": np.ones(SIZE)}, "source has NaN or infinity in 59"),
        ({"b": -pad(Q)[1]}, "not negative"),
        ({"prior": -1.0}, "prior"),
        ({"model": "projective"}, "model must be"),
        ({"search": "far"}, "search must be"),
        ({"diff": "both"}, "diff must be"),
        ({"partial": "no"}, "partial must be"),
        ({"optimizer": "adam"}, "optimizer must be"),
        ({"support": 0}, "support must be"),
        ({"init": np.eye(3)}, r"shape \(4, 4\)"),
        ({"init": np.full((4, 4), np.nan)}, "init holds NaN"),
        ({"init": 2 * np.eye(4)}, "no homogeneous matrix"),
        ({"init": np.zeros((4, 4))}, "no homogeneous matrix"),
        ({"init": np.eye(4) + 0j}, "real numbers"),
    ],
)
def test_wrong_input_is_refused(change, message):
    x, a = pad(Q)
    with pytest.raises(ValueError, match=message):
        register(**{"source": x, "target": x, "a": a, "b": a} | change)
