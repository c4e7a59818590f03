"""Write points and matrices atomically, with every digit, in the format that the name says."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from jaxot.costs import Edges
from jaxot.io.cloud import COLOUR, Cloud, Encoded, stacked
from jaxot.io.extras import require
from jaxot.io.files import PathLike, check_size, naming, suffix, warn, write_bytes
from jaxot.io.las import encode_las
from jaxot.io.npy import as_npy
from jaxot.io.obj import encode_obj
from jaxot.io.off import encode_off
from jaxot.io.pcd import encode_pcd
from jaxot.io.ply import encode_ply
from jaxot.io.stl import encode_stl
from jaxot.io.tabular import DELIMITERS, encode_pts, encode_table

POINT_SUFFIXES = (".ply", ".pcd", ".obj", ".off", ".npy", ".xyz", ".pts", *DELIMITERS)
"""These hold any points exactly."""
CLOUD_SUFFIXES = (*POINT_SUFFIXES, ".las", ".laz", ".stl")
MATRIX_SUFFIXES = (".mtx", ".npy", *DELIMITERS)
PAIR_SUFFIXES = (".npy", *DELIMITERS)
DIMENSION_NOTE = "jaxot dimension"
"""Starts the comment that gives the dimension, where a reader would otherwise assume 3."""

_PADDED = (".ply", ".pcd", ".xyz", ".pts")
_DIMENSIONS: dict[str, tuple[int, ...]] = {".ply": (2, 3), ".pcd": (2, 3)}
_DIMENSIONS |= dict.fromkeys((".obj", ".off", ".stl", ".las", ".laz"), (3,))
_TABLES = (".xyz", *DELIMITERS)


def check_suffix(path: PathLike, allowed: Sequence[str]) -> str:
    """The format that the name asks for, if it is one of those allowed."""
    if suffix(path) not in allowed:
        with naming(path):
            raise ValueError(f"the name must end in one of {', '.join(allowed)}")
    return suffix(path)


def check_holds(path: PathLike, cloud: Cloud) -> None:
    """Refuse a format that cannot hold these points at all, or whose library is missing."""
    kind, d = suffix(path), cloud.points.shape[1]
    with naming(path):
        if d not in _DIMENSIONS.get(kind, (d,)):
            raise ValueError(f"this format cannot hold {d}-D points; use .npy or .csv")
        if kind == ".stl" and not cloud.faces:
            raise ValueError("STL holds only faces, and these points have none; use .ply")
    for module in {".las": ["laspy"], ".laz": ["laspy", "lazrs"]}.get(kind, ()):
        require(module, f"writing {kind[1:].upper()}")


def write_points(path: PathLike, points: ArrayLike) -> None:
    """Write (n, d) points as PLY, PCD, LAS, LAZ, OBJ, OFF, NPY, XYZ, PTS, CSV, TSV or TXT.

    The file appears whole or not at all. A name that ends in `.gz` is compressed. Other programs
    need three coordinates in PLY, PCD, XYZ and PTS, so those are filled with zeros, which
    `read_points` removes again. Float32 stays so in PLY, PCD and NPY. LAS and LAZ round the
    points, to about nine digits of their extent.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_points(path := pathlib.Path(folder, "marks.csv"), np.array([[0.1, 2.0]]))
    ...     path.read_text()
    'x,y\\n0.1,2.0\\n'
    """
    is_single = getattr(points, "dtype", None) == np.float32
    write_cloud(path, Cloud(_two_dimensional(points), is_single=is_single), keep_nan=True)


def write_cloud(path: PathLike, cloud: Cloud, keep_nan: bool = False) -> None:
    """Write all of a cloud that the format can hold, and warn of the rest.

    Rows with NaN are left out, unless faces or a grid count on their places.
    """
    kind = check_suffix(path, CLOUD_SUFFIXES)
    check_holds(path, cloud)
    is_las = kind in (".las", ".laz")
    is_native = cloud.native.format == ("LAS" if is_las else kind[1:].upper())
    lost = [] if is_native else list(cloud.native.words)
    if cloud.faces and kind not in (".ply", ".obj", ".off", ".stl"):
        cloud, lost = dataclasses.replace(cloud, faces={}), ["faces", *lost]
    if is_las or not (keep_nan or (is_native and cloud.native.words)):
        cloud = cloud.seen()
    if not (is_native or kind in _TABLES):
        cloud = cloud.standard()
    with naming(path):
        encoded = _encoded(cloud, kind)
    write_bytes(path, encoded.content)

    colours = stacked(cloud.attributes, COLOUR)
    is_narrowed = COLOUR[0] in encoded.attributes and not (is_native or is_las or kind in _TABLES)
    if is_narrowed and colours is not None and np.any(colours[colours > 255] % 257.0):
        lost.append("the low 8 bits of the colours")
    if lost := [*cloud.missing(encoded.attributes, encoded.faces), *lost, *encoded.lost]:
        warn(path, f"written without {', '.join(lost)}")


def _encoded(cloud: Cloud, kind: str) -> Encoded:
    d = cloud.points.shape[1]
    if is_padded := d < 3 and kind in _PADDED:
        cloud = dataclasses.replace(cloud, points=np.pad(cloud.points, ((0, 0), (0, 3 - d))))
    note = f"{DIMENSION_NOTE} {d}" if d > 3 or is_padded else ""
    match kind:
        case ".ply" | ".pcd" | ".pts":
            return {".ply": encode_ply, ".pcd": encode_pcd, ".pts": encode_pts}[kind](cloud, note)
        case ".obj" | ".off" | ".stl":
            return {".obj": encode_obj, ".off": encode_off, ".stl": encode_stl}[kind](cloud)
        case ".las" | ".laz":
            return encode_las(cloud, compress=kind == ".laz")
        case ".npy":
            return Encoded(as_npy(cloud.coordinates()))
    return encode_table(cloud, note, kind)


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
        content = as_npy(array) if kind == ".npy" else _lines(array.tolist(), DELIMITERS[kind])
    return write_bytes(path, content)


def write_pairs(path: PathLike, cols: np.ndarray, names: Sequence[str]) -> None:
    """Write an assignment: as it is to NPY, or its pairs under two names to a table."""
    kind = check_suffix(path, PAIR_SUFFIXES)
    pairs = [(row, col) for row, col in enumerate(cols.tolist()) if col >= 0]
    content = as_npy(cols) if kind == ".npy" else _lines([names, *pairs], DELIMITERS[kind])
    write_bytes(path, content)


def _two_dimensional(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, np.float64)
    if array.ndim != 2:
        raise ValueError(f"expected two dimensions, not shape {array.shape}")
    return array


def _lines(rows: Sequence[Sequence[object]], delimiter: str = " ") -> bytes:
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows).encode()
