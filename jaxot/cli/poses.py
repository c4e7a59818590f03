"""Transforms as the commands print and save them, and as they read them again."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxot.cli.outputs import entry
from jaxot.io import read_matrix
from jaxot.io.files import naming, read_bytes, suffix
from jaxot.io.text import decode
from jaxot.registration import Affine, ThinPlateSpline, Transform

_SPLINE_PARTS = ("controls", "coefficients", "length")


def transform_fields(transform: Transform) -> dict[str, Any]:
    """What JSON holds of a transform. `spline` is there even if null: version 0.1.0 had none."""
    if not isinstance(transform, ThinPlateSpline):
        return {"matrix": np.asarray(transform.homogeneous()), "spline": None}
    spline = {part: getattr(transform, part) for part in _SPLINE_PARTS}
    return transform_fields(transform.affine) | {"spline": spline}


def matrix_lines(matrix: np.ndarray) -> list[str]:
    """Twelve decimals, as map coordinates multiply the rounding of a rotation by millions."""
    cells = [[f"{value + 0.0:.12f}" for value in row] for row in matrix.round(12)]
    width = max(len(cell) for row in cells for cell in row)
    rows = (" ".join(cell.rjust(width) for cell in row) for row in cells)
    return [entry("" if index else "matrix", row) for index, row in enumerate(rows)]


def read_result(path: str, file: str) -> dict[str, Any]:
    """A saved result, or a bare matrix as one. Of the poses of a merge, it is that of `file`."""
    with naming(path):
        if suffix(path) != ".json":
            return {"matrix": read_matrix(path), "spline": None}
        try:
            result = json.loads(decode(read_bytes(path)))
        except json.JSONDecodeError as error:
            raise ValueError(f"line {error.lineno} is not valid JSON: {error.msg}") from error
        match result:
            case {"matrix": _}:
                return dict(result)
            case {"files": list(files), "matrices": list(matrices)} if len(files) == len(matrices):
                matrix = matrices[_place(file, list(map(str, files)))]
                if matrix is None:
                    raise ValueError(f"{file} was left out of this merge, and has no pose")
                return {"matrix": matrix, "spline": None}
        raise ValueError("this is not a JSON object with a 'matrix'")


def pose_of(result: dict[str, Any], dimension: int) -> np.ndarray:
    """The homogeneous matrix of a saved result."""
    side = dimension + 1
    pose = _array(result["matrix"])
    if pose.shape != (side, side):
        raise ValueError(f"a pose in {dimension}-D is a dense {side} x {side} matrix")
    if not (np.isfinite(pose).all() and np.allclose(pose[-1], np.eye(side)[-1])):
        raise ValueError("a pose is finite, and its last row is zeros and then 1")
    return pose


def transform_of(result: dict[str, Any], dimension: int) -> Transform:
    """The whole transform of a saved result."""
    pose: Any = pose_of(result, dimension)
    affine, spline = Affine(pose[:-1, :-1], pose[:-1, -1]), result.get("spline")
    if spline is None:
        return affine
    parts: Any = [_array(isinstance(spline, dict) and spline.get(p)) for p in _SPLINE_PARTS]
    controls, coefficients, length = parts
    fits = controls.shape == coefficients.shape and controls.shape[1:] == (dimension,)
    if not (fits and length.ndim == 0 and length > 0 and all(np.isfinite(p).all() for p in parts)):
        raise ValueError(
            f"a spline has finite 'controls' and 'coefficients', both k x {dimension}, and a "
            "positive 'length'"
        )
    return ThinPlateSpline(affine, controls, coefficients, length)


def _array(value: Any) -> np.ndarray:
    """The numbers, or NaN for what is no array of them."""
    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _place(file: str, files: list[str]) -> int:
    """Which of a merge's files this is: by its path, or else by a name that only one has."""
    for key in (os.path.realpath, lambda path: Path(path).name):
        if len(places := [i for i, other in enumerate(files) if key(other) == key(file)]) == 1:
            return places[0]
    raise ValueError(
        f"this holds a pose for each of {', '.join(files)}, and {file} is not one of those; "
        "'jaxot apply --as NAME' takes the pose of another"
    )
