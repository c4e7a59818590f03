"""Registration problems with a known answer, made from the public data."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import trimesh
from scipy.spatial.transform import Rotation

from jaxot.io import read_points

Mesh = tuple[np.ndarray, np.ndarray]
Posed = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Source, target, and the true rotation or homogeneous matrix."""


def degrees_between(one: Any, other: Any) -> float:
    """The angle between two rotation matrices in 3-D."""
    return float(np.degrees(Rotation.from_matrix(np.array(one) @ np.array(other).T).magnitude()))


@functools.cache
def bunny_mesh(folder: Path) -> Mesh:
    mesh = trimesh.load_mesh(folder / "bunny/bun_zipper_res3.ply", process=False)
    return np.asarray(mesh.vertices), np.asarray(mesh.faces)


@functools.cache
def teapot_mesh(folder: Path) -> Mesh:
    """The teapot's points, which are 32 grids of 36 by 36, with two triangles to each cell."""
    grid = np.arange(32 * 36 * 36).reshape(32, 36, 36)
    a, b, c, d = (grid[:, i : i + 35, j : j + 35].ravel() for i in (0, 1) for j in (0, 1))
    return read_points(folder / "teapot/teapot.ply"), np.r_[np.c_[a, b, c], np.c_[b, c, d]]


def turned_copy(points: np.ndarray, degrees: float, random: np.random.Generator) -> Posed:
    """The points, and a copy that is turned about a random axis, moved and shuffled."""
    axis = random.normal(size=3)
    turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * degrees, degrees=True).as_matrix()
    return points, random.permutation(points) @ turn.T + random.normal(size=3), turn


def posed_scan(folder: Path, name: str, seed: int) -> Posed:
    """A bunny scan in a random pose, and the scan bun000."""
    random = np.random.default_rng(seed)
    pose = np.eye(4)
    pose[:3] = np.c_[Rotation.random(rng=random).as_matrix(), 0.1 * random.normal(size=3)]
    source = read_points(folder / f"bunny/{name}.ply") @ pose[:3, :3].T + pose[:3, 3]
    truth = np.loadtxt(folder / f"bunny/{name}_to_bun000.txt") @ np.linalg.inv(pose)
    return source, read_points(folder / "bunny/bun000.ply"), truth


def cropped_pair(vertices: np.ndarray, faces: np.ndarray, seed: int) -> Posed:
    """Two samples of 1,000 points from a mesh, in a random relative pose.

    They are cut from opposite sides, so that 70% of each has a counterpart. Noise is 1% of the
    root mean square radius, and a fifth of the points are spread evenly over the bounding box.
    """
    random = np.random.default_rng(seed)
    corners = vertices[faces]
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1)
    direction = random.normal(size=3)

    def side(sign: int) -> np.ndarray:
        chosen = corners[random.choice(len(faces), 1040, p=areas / areas.sum())]
        points = np.einsum("nk,nkd->nd", random.dirichlet([1, 1, 1], 1040), chosen)
        noise = 0.01 * np.sqrt(points.var(0).sum()) * random.normal(size=(800, 3))
        points = points[np.argsort(sign * points @ direction)[:800]] + noise
        outliers = random.uniform(points.min(0), points.max(0), (200, 3))
        return random.permutation(np.r_[points, outliers])

    turn = Rotation.random(rng=random).as_matrix()
    return side(1), side(-1) @ turn.T + np.ptp(vertices) * random.normal(size=3), turn


def laser_pair(folder: Path, index: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    """Scans `index + 1` and `index`, the reference pose, and a start 5 cm and 2 degrees off it."""
    log, random = _laser_log(folder), np.random.default_rng([seed, index])
    rays = np.c_[np.cos(log["angles"]), np.sin(log["angles"])]
    y, x = ((ranges[:, None] * rays)[ranges < 80] for ranges in log["ranges"][index : index + 2])
    before, after = (planar_pose(*pose) for pose in log["poses"][index : index + 2])
    truth, bearing = np.linalg.inv(before) @ after, random.uniform(0, 2 * np.pi)
    shift, turn = 0.05 * np.array([np.cos(bearing), np.sin(bearing)]), random.choice([-2, 2])
    return x, y, truth, truth @ planar_pose(*shift, np.radians(turn))


@functools.cache
def _laser_log(folder: Path) -> dict[str, np.ndarray]:
    return dict(np.load(folder / "laser/intel.npz"))


def planar_pose(x: float, y: float, heading: float) -> np.ndarray:
    cos, sin = np.cos(heading), np.sin(heading)
    return np.array([[cos, -sin, x], [sin, cos, y], [0, 0, 1]])


def padded(points: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The points with padding up to `size`, and their weights."""
    return np.pad(points, ((0, size - len(points)), (0, 0))), 1.0 * (np.arange(size) < len(points))


def pose_error(pose: Any, truth: np.ndarray, point: np.ndarray) -> tuple[float, float]:
    """The degrees between two rigid homogeneous matrices, and how far apart they put `point`."""
    d, pose = len(point), np.asarray(pose)
    turns = np.stack([np.eye(3), np.eye(3)])
    turns[:, :d, :d] = pose[:d, :d], truth[:d, :d]
    return degrees_between(*turns), float(np.linalg.norm((pose - truth) @ np.r_[point, 1]))


KITCHEN_PAIRS = ((4, 0), (21, 4), (34, 0), (34, 21))


def kitchen_pair(folder: Path, source: int, target: int) -> Posed:
    """Two fragments of the kitchen, whole, and the pose that lays the first on the second."""
    x, y = (read_points(folder / f"kitchen/fragment{number}.ply") for number in (source, target))
    return x, y, np.loadtxt(folder / f"kitchen/{source}_to_{target}.txt")


def voxel_means(points: np.ndarray, voxel: float) -> np.ndarray:
    """The mean of the points in each occupied cube."""
    cells = np.unique(np.floor(points / voxel), axis=0, return_inverse=True)[1].ravel()
    return (
        np.stack([np.bincount(cells, axis) for axis in points.T], 1) / np.bincount(cells)[:, None]
    )


BUNNY_SCANS = (
    *("bun000", "bun045", "bun090", "bun180", "bun270", "bun315"),
    *("chin", "ear_back", "top2", "top3"),
)


def in_random_pose(points: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The points turned at will and moved by about their size, and the pose that undoes that."""
    pose = np.eye(4)
    pose[:3] = np.c_[Rotation.random(rng=random).as_matrix(), points.std() * random.normal(size=3)]
    return moved(points, pose), np.linalg.inv(pose)


def moved(points: np.ndarray, pose: Any) -> np.ndarray:
    """The points under a homogeneous matrix."""
    return points @ np.asarray(pose)[:-1, :-1].T + np.asarray(pose)[:-1, -1]


@functools.cache
def _bunny_scan(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    pose = np.eye(4) if name == "bun000" else np.loadtxt(folder / f"bunny/{name}_to_bun000.txt")
    return read_points(folder / f"bunny/{name}.ply"), pose


def bunny_scan(
    folder: Path, name: str, random: np.random.Generator, size: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """So many points of a scan in a random pose, and the pose that lays them on bun000."""
    points, pose = _bunny_scan(folder, name)
    points, back = in_random_pose(random.permutation(points)[:size], random)
    return points, pose @ back


def bunny_pair(folder: Path, source: str, target: str, seed: int, size: int = 12_000) -> Posed:
    """Samples of two scans, both in random poses."""
    random = np.random.default_rng([seed, *map(BUNNY_SCANS.index, (source, target))])
    (x, ours), (y, theirs) = (bunny_scan(folder, name, random, size) for name in (source, target))
    return x, y, np.linalg.inv(theirs) @ ours


def lidar_sweeps(folder: Path) -> list[np.ndarray]:
    """Four consecutive sweeps of a car's LiDAR."""
    return [np.load(folder / f"lidar/frame{number}.npy").astype(float) for number in range(4)]
