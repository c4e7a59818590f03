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

    The file appears whole or not at all. A name that ends in `.gz` is compressed.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_points(path := pathlib.Path(folder, "marks.csv"), np.array([[0.1, 2.0]]))
    ...     path.read_text()
    'x,y\\n0.1,2.0\\n'
    """
    kind, array = check_suffix(path, POINT_SUFFIXES), _two_dimensional(points)
    n, d = array.shape
    check_dimension(path, d)
    axes = "xyz"[:d]
    if kind == ".ply":
        properties = "".join(f"property double {axis}\n" for axis in axes)
        header = (
            f"ply\nformat binary_little_endian 1.0\nelement vertex {n}\n{properties}end_header\n"
        )
        content = header.encode() + array.astype("<f8").tobytes()
    elif kind == ".pcd":  # As text, since many readers of binary PCD assume float32.
        header = (
            f"VERSION 0.7\nFIELDS {' '.join(axes)}\n"
            f"SIZE{' 8' * d}\nTYPE{' F' * d}\nCOUNT{' 1' * d}\n"
            f"WIDTH {n}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {n}\nDATA ascii\n"
        )
        content = header.encode() + _lines(array.tolist())
    elif kind == ".obj":
        content = _lines([["v", *point] for point in array.tolist()])
    elif kind == ".npy":
        content = _npy(array)
    else:
        headers: dict[str, list[list[object]]] = {
            ".off": [["OFF"], [n, 0, 0]],
            ".pts": [[n]],
            ".csv": [list(axes)] if d <= 3 else [],
        }
        content = _lines(headers.get(kind, []) + array.tolist(), TABLE_DELIMITERS.get(kind, " "))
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
