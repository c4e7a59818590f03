"""Write points and matrices atomically, with every digit, in the format that the name says."""

import io
from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from jaxot.costs import Edges
from jaxot.io.files import PathLike, check_size, naming, suffix, write_bytes

TABLE_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
POINT_SUFFIXES = (".ply", ".pcd", ".obj", ".off", ".npy", ".xyz", ".pts", *TABLE_DELIMITERS)
MATRIX_SUFFIXES = (".mtx", ".npy", *TABLE_DELIMITERS)
PAIR_SUFFIXES = (".npy", *TABLE_DELIMITERS)
DIMENSION_NOTE = "jaxot dimension"
"""Starts the comment that gives the dimension, where a reader would otherwise assume 3."""

_THREE_DIMENSIONAL = (".ply", ".pcd", ".xyz", ".pts")


def check_suffix(path: PathLike, allowed: Sequence[str]) -> str:
    """The format that the name asks for, if it is one of those allowed."""
    if suffix(path) not in allowed:
        with naming(path):
            raise ValueError(f"the name must end in one of {', '.join(allowed)}")
    return suffix(path)


def check_dimension(path: PathLike, dimension: int) -> None:
    """Refuse a format that cannot hold points of this dimension."""
    allowed = {".ply": (2, 3), ".pcd": (2, 3), ".obj": (3,), ".off": (3,)}.get(suffix(path))
    if allowed and dimension not in allowed:
        with naming(path):
            raise ValueError(f"this format cannot hold {dimension}-D points; use .npy or .csv")


def write_points(path: PathLike, points: ArrayLike) -> None:
    """Write (n, d) points as PLY, PCD, OBJ, OFF, NPY, XYZ, PTS, CSV, TSV or TXT.

    The file appears whole or not at all. A name that ends in `.gz` is compressed. Other programs
    need three coordinates in PLY, PCD, XYZ and PTS, so those are filled with zeros, which
    `read_points` removes again.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_points(path := pathlib.Path(folder, "marks.csv"), np.array([[0.1, 2.0]]))
    ...     path.read_text()
    'x,y\\n0.1,2.0\\n'
    """
    kind, array = check_suffix(path, POINT_SUFFIXES), _two_dimensional(points)
    n, d = array.shape
    check_dimension(path, d)
    if d < 3 and kind in _THREE_DIMENSIONAL:
        array = np.pad(array, ((0, 0), (0, 3 - d)))
    note = f"{DIMENSION_NOTE} {d}\n" if d > 3 or d < array.shape[1] else ""
    if kind == ".npy":
        content = _npy(array)
    elif kind == ".ply":
        content = _header(kind, n, d, note).encode() + array.astype("<f8").tobytes()
    elif kind == ".obj":
        content = _lines([["v", *point] for point in array.tolist()])
    else:
        rows = _lines(array.tolist(), TABLE_DELIMITERS.get(kind, " "))
        content = _header(kind, n, d, note).encode() + rows
    write_bytes(path, content)


def write_matrix(path: PathLike, matrix: ArrayLike | Edges) -> None:
    """Write an (n, m) array or `Edges` as Matrix Market, NPY, CSV, TSV or TXT.

    Only Matrix Market keeps `Edges` sparse; the others have 0 for an absent entry. The file
    appears whole or not at all. A name that ends in `.gz` is compressed.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_matrix(path := pathlib.Path(folder, "plan.csv"), np.eye(2))
    ...     path.read_text()
    '1.0,0.0\\n0.0,1.0\\n'
    """
    kind = check_suffix(path, MATRIX_SUFFIXES)
    if isinstance(matrix, Edges):
        listed = np.asarray(matrix.rows) >= 0
        rows, cols, values = (
            np.asarray(a)[listed] for a in (matrix.rows, matrix.cols, matrix.values)
        )
        if kind == ".mtx":
            entries = zip((rows + 1).tolist(), (cols + 1).tolist(), values.tolist(), strict=True)
            banner = b"%%MatrixMarket matrix coordinate real general\n"
            return write_bytes(path, banner + _lines([(*matrix.shape, len(rows)), *entries]))
        with naming(path):
            check_size(8 * matrix.shape[0] * matrix.shape[1])
        array = np.zeros(matrix.shape)
        array[rows, cols] = values
    else:
        array = _two_dimensional(matrix)
    if kind == ".mtx":
        banner = b"%%MatrixMarket matrix array real general\n"
        content = banner + _lines([array.shape, *array.T.reshape(-1, 1).tolist()])
    else:
        content = _npy(array) if kind == ".npy" else _lines(array.tolist(), TABLE_DELIMITERS[kind])
    return write_bytes(path, content)


def write_pairs(path: PathLike, cols: np.ndarray, names: Sequence[str]) -> None:
    """Write an assignment: as it is to NPY, or its pairs under two names to a table."""
    kind = check_suffix(path, PAIR_SUFFIXES)
    pairs = [(row, col) for row, col in enumerate(cols.tolist()) if col >= 0]
    content = _npy(cols) if kind == ".npy" else _lines([names, *pairs], TABLE_DELIMITERS[kind])
    write_bytes(path, content)


def _header(kind: str, n: int, d: int, note: str) -> str:
    """What stands above n points of dimension d, with any note as a comment."""
    comment = note and f"# {note}"
    match kind:
        case ".ply":
            properties = "".join(f"property double {axis}\n" for axis in "xyz")
            return (
                f"ply\nformat binary_little_endian 1.0\n{note and f'comment {note}'}"
                f"element vertex {n}\n{properties}end_header\n"
            )
        case ".pcd":  # As text, since many readers of binary PCD assume float32.
            return (
                f"{comment}VERSION 0.7\nFIELDS x y z\nSIZE 8 8 8\nTYPE F F F\nCOUNT 1 1 1\n"
                f"WIDTH {n}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {n}\nDATA ascii\n"
            )
        case ".off":
            return f"OFF\n{n} 0 0\n"
        case ".pts":  # Its readers allow no line but the count.
            return f"{n} {comment}" if comment else f"{n}\n"
        case ".csv":
            return ",".join("xyz"[:d] if d <= 3 else (f"axis_{i}" for i in range(d))) + "\n"
    return comment


def _npy(array: np.ndarray) -> bytes:
    """The content of an NPY file."""
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def _two_dimensional(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, np.float64)
    if array.ndim != 2:
        raise ValueError(f"expected two dimensions, not shape {array.shape}")
    return array


def _lines(rows: Sequence[Sequence[object]], delimiter: str = " ") -> bytes:
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows).encode()
