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
