"""Known values, and the files that a release writes of them."""

import pickle
from pathlib import Path

import jax
import numpy as np
from scipy.spatial.transform import Rotation

import jaxot
from jaxot.cli import main

# Every digit counts, and some numbers are spelled with an exponent.
POINTS = np.sin(np.arange(1.0, 43) ** 2).reshape(7, 6) * [1, 30, 1e-5, 2, 5e3, 1]
DIMENSIONS = dict.fromkeys(["npy", "xyz", "pts", "csv", "tsv", "txt"], (1, 2, 3, 4, 6))
DIMENSIONS |= {"ply": (2, 3), "pcd": (2, 3), "obj": (3,), "off": (3,)}
POINT_FILES = {f"points{d}.{kind}": d for kind in DIMENSIONS for d in DIMENSIONS[kind]}
POINT_FILES |= {f"points3.{kind}.gz": 3 for kind in DIMENSIONS}

MATRIX = np.array([[0.1, 0, -3, np.inf], [0, 1e-300, 2, 0], [7, 0, 0, 1 / 3]])
MATRIX_KINDS = ["mtx", "npy", "csv", "tsv", "txt", "mtx.gz", "csv.gz"]
UNBALANCED, BALANCED = np.array([[1, 2], [3, 24]]), np.array([[2, 1], [1, 2]]) / 3

COSTS, COLS = np.array([[9, 2], [3, 3], [1, 8]]), [1, -1, 0]
LINES = {"source": [[9, 0], [50, 0], [1, 0]], "target": [[0, 0], [10, 0]]}  # They match by COLS.
PAIR_KINDS = ["npy", "csv", "tsv", "txt", "csv.gz", "json"]

CLOUD = np.sin(np.arange(1.0, 121) ** 2).reshape(40, 3) * [3, 2, 1]
TURN = Rotation.from_rotvec([0, 0, 0.2]).as_matrix()
SHIFT = np.array([0.5, -2.0, 1.0])
LINEAR = {"rigid": TURN, "similarity": 1.5 * TURN, "affine": TURN + np.tri(3, k=-1) / 4}


def pose(d):
    """The homogeneous matrix of TURN and SHIFT in `d` dimensions."""
    return np.block([[TURN[:d, :d], SHIFT[:d, None]], [np.zeros(d), 1]])


def bent(points):
    return points + np.sin(points[:, ::-1]) / 5


def write_all():
    """Write every file into the working folder."""
    jax.config.update("jax_enable_x64", True)
    for name, d in POINT_FILES.items():
        jaxot.io.write_points(name, POINTS[:, :d])
    _write_matrices()
    _write_pairs()
    _write_poses()
    _write_pickles()


def _command(line, **inputs):
    for name, array in inputs.items():
        np.save(name, array)
    assert main(line.split()) == 0
    for name in inputs:
        Path(f"{name}.npy").unlink()


def _write_matrices():
    edges = jaxot.Edges(*np.nonzero(MATRIX), MATRIX[MATRIX != 0], MATRIX.shape)
    for kind in MATRIX_KINDS:
        jaxot.io.write_matrix(f"dense.{kind}", MATRIX)
        jaxot.io.write_matrix(f"edges.{kind}", edges)
        _command(f"balance matrix.npy --out balanced.{kind}", matrix=UNBALANCED)


def _write_pairs():
    for kind in PAIR_KINDS:
        _command(f"assign costs.npy --out assign.{kind}", costs=COSTS)
        _command(f"match source.npy target.npy --out match.{kind}", **LINES)


def _write_poses():
    for d in (2, 3):
        clouds = {"x": CLOUD[:, :d], "y": (CLOUD @ TURN.T + SHIFT)[::-1, :d]}
        for name in (f"pose{d}.json", f"pose{d}.json.gz", f"moved{d}.ply"):
            _command(f"register x.npy y.npy --out {name}", **clouds)
        for kind in MATRIX_KINDS:
            jaxot.io.write_matrix(f"pose{d}.{kind}", pose(d))


def _write_pickles():
    pickled = {
        model: jaxot.procrustes(CLOUD, CLOUD @ matrix.T + SHIFT, model=model)
        for model, matrix in LINEAR.items()
    }
    for d in (2, 3):
        pickled[f"tps{d}"] = jaxot.procrustes(CLOUD[:12, :d], bent(CLOUD[:12, :d]), model="tps")
    pickled["status"] = jaxot.Status.INFEASIBLE
    for name, value in pickled.items():
        Path(f"{name}.pickle").write_bytes(pickle.dumps(value))
