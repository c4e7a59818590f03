"""`register` on the public scans and meshes."""

import numpy as np
import pytest

from benchmarks.shapes import (
    KITCHEN_PAIRS,
    bunny_mesh,
    bunny_pair,
    cropped_pair,
    degrees_between,
    kitchen_pair,
    laser_pair,
    padded,
    planar_pose,
    pose_error,
    posed_scan,
    teapot_mesh,
    turned_copy,
    voxel_means,
)
from jaxot import register


@pytest.mark.parametrize(
    ("name", "degrees", "overlap"), [("bun045", 0.15, 0.91), ("bun090", 0.5, 0.45)]
)
def test_scans_meet_the_laboratory_pose(data, name, degrees, overlap):
    x, y, truth = posed_scan(data, name, seed=0)
    padding = 40_100 - len(x)  # so that both scans share a program
    weights = np.pad(np.ones(len(x)), (0, padding))
    result = register(np.pad(x, ((0, padding), (0, 0))), y, weights)
    assert degrees_between(result.transform.matrix, truth[:3, :3]) < degrees
    assert (
        np.linalg.norm(result.transform(x) - x @ truth[:3, :3].T - truth[:3, 3], axis=1).max()
        < 5e-4
    )
    assert result.overlap == pytest.approx(overlap, abs=0.03) and not result.ambiguous


@pytest.mark.parametrize("seed", range(4))
def test_cluttered_samples_are_right_or_marked(data, seed):
    x, y, turn = cropped_pair(*bunny_mesh(data), seed)
    result = register(x, y)
    assert degrees_between(result.transform.matrix, turn) < 3 and not result.ambiguous
    x, y, turn = cropped_pair(*teapot_mesh(data), seed)
    result = register(x, y)
    assert degrees_between(result.transform.matrix, turn) < 3 or result.ambiguous


def fit_padded(x, y, sizes, **options):
    (x, a), (y, b) = map(padded, (x, y), sizes)
    return register(x, y, a, b, **options)


def test_a_surface_whose_points_are_stored_eight_times(data):
    lumps = np.load(data / "made/lumps.npz")
    x, y = (np.repeat(lumps[side], 8, 0) for side in ("source", "target"))
    result = fit_scans(x, y)
    assert degrees_between(result.transform.matrix, lumps["matrix"]) < 0.5 and not result.ambiguous


def fit_scans(x, y, **options):
    return fit_padded(x, y, (40_100, 40_256), **options)  # the program of the bunny scans


def test_scans_that_share_nothing_are_marked(data):
    x, y, _ = posed_scan(data, "bun180", seed=0)
    noise = np.random.default_rng(0).uniform(y.min(0), y.max(0), (20_000, 3))
    for source, most in ((x[:40_000], 0.3), (noise, 0.15)):
        result = fit_scans(source, y)
        assert result.ambiguous and result.doubts.no_overlap and result.overlap < most


@pytest.mark.parametrize("names", [("top2", "bun270"), ("top3", "bun315"), ("chin", "top2")])
def test_scans_that_share_little_are_right_or_marked(data, names):
    x, y, truth = bunny_pair(data, *names, seed=0)
    result = fit_scans(x, y)
    is_right = degrees_between(result.transform.matrix, truth[:3, :3]) < 1
    assert is_right == (names != ("chin", "top2")) and result.ambiguous != is_right
    assert result.overlap == pytest.approx(float(result.fitness(0.003)), abs=0.15)


def test_a_sweep_is_not_taken_for_a_standstill(data):
    road = np.load(data / "made/open_road.npz")
    x, y = road["source"].astype(float), road["target"].astype(float)
    for result in fit_scans(x, y), fit_padded(x, y, (6000, 6000), init=np.eye(4)):
        np.testing.assert_allclose(result.transform.translation, [2, 0, 0], atol=0.05)
        assert not result.ambiguous
    # Between the guardrails nothing fixes the pose.
    x, y = (cloud[np.abs(cloud[:, 1] - 2) < 8.5] for cloud in (x, y))
    assert fit_padded(x, y, (6000, 6000), init=np.eye(4)).doubts.slides


def test_a_scan_is_tracked_within_a_much_larger_map(data):
    x, y, truth = bunny_pair(data, "bun045", "bun000", seed=0, size=3000)
    others = [y[::6] + np.array([0.5 * k, 0.7 * (k % 3), 0]) for k in (-3, -2, -1, 1, 2, 3)]
    start = moved_about(truth, y.mean(0))
    result = fit_padded(x, np.concatenate([y, *others]), (6000, 6000), init=start)
    assert degrees_between(result.transform.matrix, truth[:3, :3]) < 0.5 and not result.ambiguous


def moved_about(pose, centre):
    """The pose, and then a turn of 8 degrees."""
    turn = np.eye(4)
    turn[:2, :2] = planar_pose(0, 0, np.radians(8))[:2, :2]
    turn[:3, 3] = centre - turn[:3, :3] @ centre
    return turn @ pose


def test_a_spline_follows_the_deepest_breath(data):
    lung = np.load(data / "copd/case2.npz")
    result = register(lung["source"], lung["target"], model="tps")
    misses = result.transform(lung["source_landmarks"]) - lung["target_landmarks"]
    assert np.linalg.norm(misses, axis=1).mean() < 5


def test_laser_scans_stay_by_a_good_start(data):
    right = 0
    for index in range(0, 909, 6):
        x, y, truth, start = laser_pair(data, index)
        pose = fit_padded(x, y, (180, 180), init=start).transform.homogeneous()
        degrees, metres = pose_error(pose, truth, np.zeros(2))
        right += degrees < 3 and metres < 0.3
        assert index != 12 or metres < 0.05
    assert right >= 150  # of 152


@pytest.mark.parametrize("pair", KITCHEN_PAIRS)
def test_depth_scans_that_barely_overlap_stay_at_the_true_pose(data, pair):
    *clouds, truth = kitchen_pair(data, *pair)
    for thinned in (lambda c: voxel_means(c, 0.14), lambda c: c[:: len(c) // 1000 + 1]):
        x, y = map(thinned, clouds)
        pose = fit_padded(x, y, (1000, 1000), init=truth).transform.homogeneous()
        degrees, metres = pose_error(pose, truth, x.mean(0))
        assert degrees < 5 and metres < 0.2


def test_the_teapot_meets_the_papers_error(data):
    random = np.random.default_rng(0)
    x, y, _ = turned_copy(random.permutation(teapot_mesh(data)[0])[:2500], 30, random)
    result = register(x, y, search="local", partial=False)
    assert sorted(result.matches.tolist()) == list(range(2500))
    assert np.sum((result.transform(x) - y[result.matches]) ** 2) < 1e-20
    assert result.steps < 25  # the path on clusters stops where they stop resolving
