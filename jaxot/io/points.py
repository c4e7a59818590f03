"""Read a point set from any of the formats."""

import re

import numpy as np

from jaxot.io import npy, text
from jaxot.io.columns import Columns, coordinates
from jaxot.io.files import PathLike, naming, read_bytes, suffix
from jaxot.io.meshes import read_obj, read_off, read_stl
from jaxot.io.pcd import read_pcd
from jaxot.io.ply import read_ply
from jaxot.io.table import content_lines, find_table

_READERS = {
    ".ply": read_ply,
    ".pcd": read_pcd,
    ".obj": read_obj,
    ".off": read_off,
    ".stl": read_stl,
}
_SIGNATURES = {
    ".npy": re.escape(npy.MAGIC),
    ".ply": rb"ply\s+(?:format|comment)",
    ".pcd": rb"# \.PCD|VERSION [\d.]+\s+FIELDS",
    ".off": rb"C?N?OFF\s",
    ".mtx": rb"%%MatrixMarket",
}


def read_points(path: PathLike, *, columns: Columns = None, keep_nan: bool = False) -> np.ndarray:
    """Read points from PLY, PCD, OBJ, OFF, STL, NPY or a text table, any of them gzipped.

    Args:
        path: The file. Its first bytes tell the format, or else its extension.
        columns: For text tables and NPY: the names or zero-based numbers of the coordinates'
            columns, or `"all"`. By default a table gives the columns named x, y and z, or else
            its first three, and NPY gives all.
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
        content = read_bytes(path)
        found = (kind for kind, start in _SIGNATURES.items() if re.match(start, content))
        kind = next(found, suffix(path))
        if kind == ".mtx":
            raise ValueError("this is a Matrix Market matrix, not a set of points")
        if kind in _READERS:
            points = _READERS[kind](content)
        elif kind == ".npy":
            points = _array_columns(npy.read_npy(content), columns)
        else:
            points = coordinates(find_table(*content_lines(text.decode(content))), columns, path)

        is_seen = ~np.isnan(points).any(axis=1)
        if points.size == 0 or not is_seen.any():
            raise ValueError("every point holds NaN" if points.size else "the file holds no points")
        if (infinite := np.flatnonzero(is_seen & np.isinf(points).any(axis=1))).size:
            raise ValueError(f"point {infinite[0] + 1} has an infinite coordinate")
        return np.ascontiguousarray(points if keep_nan else points[is_seen])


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
