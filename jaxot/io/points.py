"""Read a point set from any of the formats."""

import dataclasses
import re

import numpy as np

from jaxot.io.attributes import table_attributes
from jaxot.io.cloud import Cloud
from jaxot.io.columns import Columns, coordinates
from jaxot.io.files import PathLike, naming, read_bytes, suffix
from jaxot.io.formats import FOREIGN_TEXT, identify
from jaxot.io.kitti import read_kitti
from jaxot.io.las import read_las
from jaxot.io.npy import array_cloud, read_npy
from jaxot.io.obj import read_obj
from jaxot.io.off import read_off
from jaxot.io.pcd import read_pcd
from jaxot.io.ply import read_ply
from jaxot.io.stl import read_stl
from jaxot.io.table import read_table
from jaxot.io.tetgen import read_node
from jaxot.io.vtk import read_vtk
from jaxot.io.writers import DIMENSION_NOTE

_READERS = {
    "PLY": read_ply,
    "PCD": read_pcd,
    "OBJ": read_obj,
    "OFF": read_off,
    "STL": read_stl,
    "VTK": read_vtk,
    "TetGen": read_node,
    "LAS": read_las,
    "KITTI": read_kitti,
}
_DIMENSION = re.compile(rf"(?:#|comment) {DIMENSION_NOTE} ([1-9]\d{{0,5}})\b".encode())
_NOTE_BYTES = 100


def read_points(path: PathLike, *, columns: Columns = None, keep_nan: bool = False) -> np.ndarray:
    """Read points from PLY, PCD, LAS, LAZ, OBJ, OFF, STL, VTK, TetGen, KITTI, NPY or a table.

    Args:
        path: The file, gzipped or not. Its first bytes tell the format, or else its extension.
        columns: For text tables and NPY: the names or zero-based numbers of the coordinates'
            columns, or `"all"`. By default a table gives the columns named x, y and z, or else
            its first three unless they are in doubt, and NPY gives all.
        keep_nan: Keep the rows that hold NaN, so that row numbers are those of the file.

    Returns:
        A float64 NumPy array of shape (n, d), in file order.

    Raises:
        FileError: A `ValueError` that names the file and why it is empty, cut or ambiguous.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "marks.csv")
    ...     _ = path.write_text("name;y;x\\nnose;2,5;1\\near;4;3\\n")
    ...     read_points(path).tolist()
    [[1.0, 2.5], [3.0, 4.0]]
    """
    cloud = read_cloud(path, columns, whole=False)
    return np.ascontiguousarray((cloud if keep_nan else cloud.seen()).points)


def read_cloud(path: PathLike, columns: Columns = None, whole: bool = True) -> Cloud:
    """Every row of a point file. Unless `whole`, damage to what is no coordinate goes unseen."""
    if columns not in (None, "all") and (isinstance(columns, str) or not columns):
        raise ValueError(f"columns must be 'all' or a list of names or numbers, not {columns!r}")
    with naming(path), np.errstate(invalid="ignore", over="ignore"):
        cloud = _read(read_bytes(path), columns, path, whole)
        points = cloud.points
        is_seen = ~np.isnan(points).any(axis=1)
        if points.size == 0:
            raise ValueError("the file holds no points")
        if not is_seen.any():
            is_empty = np.isnan(points).all(axis=0)
            cause = f": coordinate {is_empty.argmax() + 1} has no values" if is_empty.any() else ""
            raise ValueError(f"every point holds NaN{cause}")
        if (infinite := np.flatnonzero(is_seen & np.isinf(points).any(axis=1))).size:
            raise ValueError(f"point {infinite[0] + 1} has an infinite coordinate")
        return cloud


def _read(content: bytes, columns: Columns, path: PathLike, whole: bool) -> Cloud:
    kind = identify(content, path)
    if kind == "NPY":
        return array_cloud(read_npy(content), None if columns == "all" else columns)
    note = _DIMENSION.search(content[:_NOTE_BYTES])
    dimension = int(note[1]) if note else None
    if kind in _READERS:
        cloud = _READERS[kind](content, whole)
    elif kind is None or (columns and kind in FOREIGN_TEXT):
        table = read_table(content)
        dimension = dimension if columns in (None, "all") else None
        points, axes = coordinates(table, range(max(dimension, 3)) if dimension else columns, path)
        cloud = Cloud(points, table_attributes(table, axes, suffix(path)) if whole else {})
    else:
        raise ValueError(
            f"this is in the {kind} format, which jaxot does not read as points; "
            "save the points as PLY, or as CSV with columns x, y and z"
        )
    # Another program may have kept the note and moved the points out of their plane.
    is_padded = dimension and not np.nan_to_num(cloud.points[:, dimension:]).any()
    return dataclasses.replace(cloud, points=cloud.points[:, :dimension]) if is_padded else cloud
