"""`register_all`, and the graph of poses under it."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.shapes import moved, planar_pose
from jaxot import Rigid, register_all
from jaxot.registration.information import Stiffness
from jaxot.registration.pose_graph import Links, lay_out


def pieces(seed, noise=0.0):
    """Three overlapping parts of a cloud in the plane, in any poses, and the poses back."""
    random = np.random.default_rng(seed)
    whole = random.normal(size=(70, 2)) * [2, 1]
    poses = [planar_pose(*100 * random.normal(size=2), random.uniform(0, 7)) for _ in range(3)]
    parts = [whole[start : start + n] for start, n in ((0, 50), (8, 54), (18, 52))]
    parts = [random.permutation(x) + noise * random.normal(size=x.shape) for x in parts]
    return [*map(moved, parts, poses)], [poses[0] @ np.linalg.inv(pose) for pose in poses]


@pytest.mark.parametrize("seed", range(5))
def test_parts_of_a_cloud_come_back_to_rounding(seed):
    clouds, truth = pieces(seed)
    joined = register_all(clouds).check()
    assert type(joined.transforms) is Rigid and joined.placed.all()
    assert joined.pairs.tolist() == [[1, 0], [2, 0], [2, 1]]
    np.testing.assert_allclose(joined.transforms.homogeneous(), truth, atol=1e-8)


@pytest.mark.parametrize("stranger", range(3))
def test_a_cloud_that_fits_nowhere_is_left_out_even_if_first(stranger):
    clouds, truth = pieces(0, noise=0.002)
    clouds[stranger] = np.random.default_rng(9).normal(size=(50, 2)) * [2, 1]
    joined = register_all(clouds)
    first, second = (k for k in range(3) if k != stranger)
    assert joined.placed.tolist() == [k != stranger for k in range(3)]
    assert joined.pairs.tolist() == [[second, first]]
    poses = np.asarray(joined.transforms.homogeneous())
    np.testing.assert_array_equal(poses[[first, stranger]], [np.eye(3)] * 2)
    expected = moved(clouds[second], np.linalg.inv(truth[first]) @ truth[second])
    np.testing.assert_allclose(moved(clouds[second], poses[second]), expected, atol=0.01)


def test_padding_repeats_and_strays_change_nothing():
    clouds, truth = pieces(1)
    clouds[1] = np.r_[clouds[1], clouds[1][:4], [[1e9, 0], [np.nan, 0]]]
    joined = register_all(clouds, [None, np.arange(60) < 59, None])
    np.testing.assert_allclose(joined.transforms.homogeneous(), truth, atol=1e-8)


def test_it_can_be_traced():
    result = jax.eval_shape(register_all, pieces(0)[0])
    assert result.pairs.shape == (3, 2) and result.transforms.matrix.shape == (3, 2, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {"clouds": c[:1]}, "two clouds or more"),
        (lambda c: {"weights": [None]}, "weights for each"),
        (lambda c: {"clouds": [c[0], c[1][:, :1]]}, "cloud 0 is 2-D but cloud 1 is 1-D"),
        (lambda c: {"clouds": [np.ones((5, 4))] * 2}, "2-D or 3-D"),
        (lambda c: {"clouds": [*c[:2], c[2] * [1, np.nan]]}, "cloud 2 has NaN or infinity in 52"),
        (lambda c: {"weights": [None, np.zeros(54), None]}, "weights of cloud 1 are all 0"),
        (lambda c: {"pairs": [[0, 3]]}, "from 0 to 2"),
        (lambda c: {"pairs": [0, 1]}, r"shape \(p, 2\)"),
    ],
)
def test_wrong_input_is_refused(change, message):
    clouds = pieces(0)[0]
    with pytest.raises(ValueError, match=message):
        register_all(**{"clouds": clouds} | change(clouds))


def row_poses(random, count, size):
    """Homogeneous poses that multiply rows, each about `size` from the identity."""
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(size * random.normal(size=(count, 3))).as_matrix()
    poses[:, 3, :3] = size * random.normal(size=(count, 3))
    return poses


def graph(pairs, noise, wrong=()):
    """Twelve scans laid out by noisy links, and the largest error in their poses."""
    random, pairs = np.random.default_rng(0), np.int32(pairs)
    truth = row_poses(random, 12, 0.5)
    truth = truth @ np.linalg.inv(truth[0])
    poses = truth[pairs[:, 0]] @ np.linalg.inv(truth[pairs[:, 1]])
    poses = poses @ row_poses(random, len(pairs), noise)
    overlaps = np.full(len(pairs), 0.5)
    for link in wrong:  # These even claim the most overlap.
        poses[link], overlaps[link] = poses[link] @ row_poses(random, 1, 0.15)[0], 0.9
    stiffness = Stiffness("rigid", np.tile(np.eye(4), (len(pairs), 1, 1)))
    links = Links(pairs, poses, np.ones(len(pairs), bool), overlaps, stiffness)
    layout = lay_out(links, np.float32(0.05), count=12)
    assert layout.settled and layout.placed.all()
    return layout, np.abs(layout.poses - truth).max(), poses


RING = [((k + step) % 12, k) for step in (1, 2, 3) for k in range(12)]


def test_links_that_disagree_round_loops_are_dropped():
    layout, error, _ = graph(RING, 1e-3, wrong=(0, 5, 19))
    assert np.flatnonzero(~layout.used).tolist() == [0, 5, 19] and error < 5e-3


def test_the_drift_of_a_long_loop_is_spread_over_it():
    layout, _, links = graph(RING[:12] * 3, 5e-3)
    sources, targets = np.asarray(layout.poses)[np.transpose(RING[:12] * 3)]
    assert layout.used.all() and np.abs(links @ targets - sources).max() < 0.03
