"""Read a point set from any of the formats."""

import re

import numpy as np

from jaxot.io import npy
from jaxot.io.columns import Columns, coordinates
from jaxot.io.files import PathLike, naming, read_bytes
from jaxot.io.formats import FOREIGN_TEXT, identify
from jaxot.io.meshes import read_node, read_obj, read_off, read_stl, read_vtk
from jaxot.io.pcd import read_pcd
from jaxot.io.ply import read_ply
from jaxot.io.table import read_table
from jaxot.io.writers import DIMENSION_NOTE

_READERS = {
    "PLY": read_ply,
    "PCD": read_pcd,
    "OBJ": read_obj,
    "OFF": read_off,
    "STL": read_stl,
    "VTK": read_vtk,
    "TetGen": read_node,
}
_DIMENSION = re.compile(rf"(?:#|comment) {DIMENSION_NOTE} ([1-9]\d{{0,5}})\b".encode())
_NOTE_BYTES = 100


def read_points(path: PathLike, *, columns: Columns = None, keep_nan: bool = False) -> np.ndarray:
    """Read points from PLY, PCD, OBJ, OFF, STL, VTK, TetGen, NPY or a table, any of them gzipped.

    Args:
        path: The file. Its first bytes tell the format, or else its extension.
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
    if columns not in (None, "all") and (isinstance(columns, str) or not columns):
        raise ValueError(f"columns must be 'all' or a list of names or numbers, not {columns!r}")
    with naming(path), np.errstate(invalid="ignore", over="ignore"):
        points = _read(read_bytes(path), columns, path)
        is_seen = ~np.isnan(points).any(axis=1)
        if points.size == 0:
            raise ValueError("the file holds no points")
        if not is_seen.any():
            is_empty = np.isnan(points).all(axis=0)
            cause = f": coordinate {is_empty.argmax() + 1} has no values" if is_empty.any() else ""
            raise ValueError(f"every point holds NaN{cause}")
        if (infinite := np.flatnonzero(is_seen & np.isinf(points).any(axis=1))).size:
            raise ValueError(f"point {infinite[0] + 1} has an infinite coordinate")
        return np.ascontiguousarray(points if keep_nan or is_seen.all() else points[is_seen])


def _read(content: bytes, columns: Columns, path: PathLike) -> np.ndarray:
    kind = identify(content, path)
    if kind == "NPY":
        return _array_columns(npy.read_npy(content), columns)
    note = _DIMENSION.search(content[:_NOTE_BYTES])
    dimension = int(note[1]) if note else None
    if kind in _READERS:
        points = _READERS[kind](content)
    elif kind is None or (columns and kind in FOREIGN_TEXT):
        table = read_table(content)
        if columns not in (None, "all") or not dimension:
            return coordinates(table, columns, path)
        points = coordinates(table, range(max(dimension, 3)), path)
    else:
        raise ValueError(
            f"this is in the {kind} format, which jaxot does not read as points; "
            "save the points as PLY, or as CSV with columns x, y and z"
        )
    # Another program may have kept the note and moved the points out of their plane.
    is_padded = dimension and not np.nan_to_num(points[:, dimension:]).any()
    return points[:, :dimension] if is_padded else points


def _array_columns(array: np.ndarray, columns: Columns) -> np.ndarray:
    """The coordinates in a plain (n, d) array, or in one with named fields."""
    fields = {name.lower(): name for name in array.dtype.names or ()}
    if columns is None or columns == "all":
        if not {"x", "y"} <= fields.keys():
            return npy.real_matrix(array)
        columns = [axis for axis in "xyz" if axis in fields]
    available: dict[str | int, np.ndarray] = {key: array[name] for key, name in fields.items()}
    available = available or dict(enumerate(npy.real_matrix(array).T))
    keys = [column.lower() if isinstance(column, str) else column for column in columns]
    if absent := [key for key in keys if key not in available]:
        raise ValueError(f"the array has no column {absent[0]!r}")
    return np.hstack([npy.real_matrix(available[key][..., None]) for key in keys])
