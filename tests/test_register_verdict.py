"""What `register` says of its own result: overlap, doubts, fitness and information."""

import itertools

import jax
import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from test_register import SIZE, about_z, fit, pad, posed

from jaxot import Status, register

POINTS = 1000  # The size of the cluttered samples in test_register_data.py.


def sampled(shape, seed, n=POINTS):
    """Fresh points of a surface, with a little noise."""
    random = np.random.default_rng(seed)
    u, v = random.uniform(-1, 1, (2, n))
    points = {
        "plane": np.c_[2 * u, v, 0 * u],
        "pipe": np.c_[np.cos(np.pi * u), np.sin(np.pi * u), 2 * v],
        "corridor": np.c_[4 * u, np.clip(2 * v, -1, 1), np.maximum(np.abs(2 * v) - 1, 0)],
        "dome": np.c_[u, v, np.sqrt(2.1 - u**2 - v**2)],
        "hills": np.c_[2 * u, v, 0.3 * np.sin(4 * u + 1) * np.cos(3 * v) + 0.2 * u * v**2],
        "ball": random.normal(size=(n, 3)),
    }[shape]
    return points + 0.002 * random.normal(size=(n, 3))


@pytest.mark.parametrize("init", [None, np.eye(4)], ids=["anywhere", "nearby"])
@pytest.mark.parametrize("shape", ["plane", "pipe", "corridor", "dome", "ball"])
def test_samples_of_a_shape_that_slides_are_marked(shape, init):
    result = register(sampled(shape, 0), sampled(shape, 1), init=init)
    assert result.ambiguous and result.doubts.slides and not result.doubts.no_overlap
    assert result.overlap > 0.9


@pytest.mark.parametrize("init", [None, np.eye(4)], ids=["anywhere", "nearby"])
def test_samples_of_a_shape_that_holds_are_not(init):
    result = register(sampled("hills", 0), sampled("hills", 1), init=init)
    assert np.abs(result.transform.homogeneous() - np.eye(4)).max() < 0.01
    assert result.doubts.words() == [] and not result.ambiguous and result.overlap > 0.95


def test_a_copy_holds_on_a_plane_unless_it_is_a_grid():
    scattered = sampled("plane", 0)
    grid = np.array([*itertools.product(range(40), range(25), [0.0])]) / 10
    assert not register(scattered, scattered + 0.01, init=np.eye(4)).ambiguous
    assert register(grid, grid + 0.01, init=np.eye(4)).doubts.slides


@pytest.mark.parametrize("shapes", [("ball", "hills"), ("hills", "ball"), ("pipe", "hills")])
def test_unlike_shapes_have_no_overlap(shapes):
    result = register(sampled(shapes[0], 0), sampled(shapes[1], 1), init=np.eye(4))
    assert result.ambiguous and result.doubts.no_overlap


def test_the_information_of_a_corridor_is_least_along_it():
    matrix = register(sampled("corridor", 0), sampled("corridor", 1), init=np.eye(4)).information
    values, axes = np.linalg.eigh(matrix[3:, 3:])
    assert abs(axes[0, 0]) > 0.999 and values[0] < 0.05 * values[1]


def test_information_predicts_the_scatter_of_noisy_fits():
    random, squares = np.random.default_rng(0), []
    x = random.normal(size=(60, 3)) * (30, 20, 10)
    turn, shift = about_z(70), np.array([200.0, -100, 50])
    for _ in range(60):
        result = fit(x, x @ turn.T + shift + 0.05 * random.normal(size=x.shape))
        miss = result.transform.matrix @ turn.T
        error = np.r_[
            Rotation.from_matrix(miss).as_rotvec(), result.transform.translation - miss @ shift
        ]
        squares.append(error @ result.information @ error)
    assert np.mean(squares) == pytest.approx(6, rel=0.25)  # chi-squared, of six numbers


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_fitness_is_the_share_within_a_distance(unit):
    x, y, *_ = posed(50, 0, noise=0.03)
    x, y = np.r_[x, [[1e6, 0, 0]]] * unit, np.r_[y[:40], [[0, 1e300 / 1e6, 0]]] * unit
    weights = np.random.default_rng(0).uniform(1, 2, len(x))
    (padded_x, a), (padded_y, b) = pad(np.r_[x, x[:5]]), pad(y)
    a[: len(x)] = weights
    result = register(padded_x, padded_y, a, b)
    distances = cKDTree(y[:40]).query(result.transform(x))[0]
    for distance in unit * np.array([0, 0.03, 0.06, 0.5, 100]):
        expected = weights @ (distances <= distance) / weights.sum()
        assert result.fitness(distance) == pytest.approx(expected)
    with pytest.raises(ValueError, match="must not be negative"):
        result.fitness(-1)


def test_a_batch_answers_for_each_member():
    x, y, *_ = posed(SIZE, 0, noise=0.03)
    one = fit(x, y)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), one)
    np.testing.assert_allclose(batch.fitness(0.05), [one.fitness(0.05)] * 2)
    np.testing.assert_allclose(batch.information[1], one.information)


def test_no_match_is_longer_than_max_distance():
    x, y, turn, _ = posed(60, 0, noise=0.03)
    result = fit(x, y, max_distance=0.05)
    matches = np.asarray(result.matches[:60])
    distances = cKDTree(y).query(result.transform(x))[0]
    np.testing.assert_array_equal(matches >= 0, distances <= 0.05)
    assert 20 < np.sum(matches >= 0) < 50 and result.match_radius == pytest.approx(0.05)
    np.testing.assert_allclose(result.transform.matrix, turn, atol=0.03)


def test_points_beyond_max_distance_do_not_pull():
    x, y, _, partners = posed(60, 1, noise=1e-3)
    y[partners[:35]] += np.random.default_rng(0).normal(size=(35, 3)) * 0.05 + 0.03
    exact, loose = fit(x, y, max_distance=0.01), fit(x, y)
    errors = [np.abs(r.transform(x) - y[partners])[35:].max() for r in (exact, loose)]
    assert errors[0] < 0.005 and errors[0] <= errors[1] + 1e-3


def test_with_nothing_in_reach_the_fit_is_marked():
    x, y = posed(60, 0, noise=0.1)[:2]
    result = fit(x, y, max_distance=1e-6)
    assert result.status == Status.CONVERGED and result.doubts.no_overlap
    assert np.sum(result.matches >= 0) <= 3 and np.isfinite(result.information).all()


def cubes_of(points, size):
    cubes = np.unique(np.floor(points / size), axis=0, return_inverse=True)[1].ravel()
    return cubes, np.array([points[cubes == cube].mean(0) for cube in range(cubes.max() + 1)])


def test_voxels_are_fitted_and_rows_are_matched():
    random = np.random.default_rng(0)
    centres = random.permutation([*itertools.product(range(-4, 4), repeat=3)])[:50] + 0.5
    x, y = (np.repeat(centres, 20, 0) + random.uniform(-0.1, 0.1, (1000, 3)) for _ in "xy")
    y = random.permutation(y) @ about_z(90).T + (3, 0, -2)
    (ours, x_means), (theirs, y_means) = cubes_of(x, 1), cubes_of(y, 1)
    result, thinned = register(x, y, voxel=1), fit(x_means, y_means)
    np.testing.assert_allclose(result.transform(x), thinned.transform(x), atol=1e-3)
    np.testing.assert_array_equal(theirs[result.matches], thinned.matches[ours])
    share = np.mean(cKDTree(y).query(result.transform(x))[0] <= 0.04)
    assert 0.1 < share < 0.9 and result.fitness(0.04) == pytest.approx(share)

    x[7] = np.nan
    with pytest.raises(ValueError, match="source has NaN or infinity in 1 of"):
        register(x, y, voxel=1)
    with pytest.raises(ValueError, match="voxel must be positive"):
        register(y, y, voxel=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_distance": 0}, "max_distance must be positive"),
        ({"max_distance": np.nan}, "max_distance must be positive"),
        ({"max_distance": 1, "partial": False}, "needs partial=True"),
        ({"voxel": [1, 1]}, "voxel must be a scalar"),
    ],
)
def test_wrong_lengths_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(*posed(10, 0)[:2], **options)
