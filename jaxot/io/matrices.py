"""Read a matrix: Matrix Market, OR-Library, NPY or a text table."""

import itertools
import re

import numpy as np

from jaxot.costs import Edges
from jaxot.io import npy, text
from jaxot.io.files import PathLike, check_count, check_entries, naming, read_bytes
from jaxot.io.formats import identify
from jaxot.io.labels import unlabelled
from jaxot.io.table import content_lines, find_table
from jaxot.io.text import Line

MAX_SIDE = 2**24
"""The most rows or columns of a sparse matrix: a short file must not claim all memory."""

_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_EXACT_INTEGERS = 2**53
_LONG_INTEGER = re.compile(r"(?<![\d.,])\d{16,20}(?![\d.eE])|(?<=,)\d{16,20}(?![\d.eE])")


def read_matrix(path: PathLike) -> np.ndarray | Edges:
    """Read a matrix from Matrix Market, OR-Library, NPY or a text table, any of them gzipped.

    Args:
        path: The file. A table may have titles, a header and a column of row labels.

    Returns:
        `Edges` if the file lists entries by position, with both triangles of a symmetric matrix
        and 1 for each entry of a pattern. Otherwise a float64 NumPy array of shape (n, m).

    Raises:
        FileError: A `ValueError` that names the file and why it is empty, cut or ambiguous.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "costs.csv")
    ...     _ = path.write_text(",wash,cook\\nfirst,4,inf\\nsecond,2,3\\n")
    ...     read_matrix(path).tolist()
    [[4.0, inf], [2.0, 3.0]]
    """
    with naming(path), np.errstate(invalid="ignore", over="ignore"):
        content = read_bytes(path)
        kind = identify(content, path)
        if kind not in (None, "NPY", "Matrix Market", "ESRI grid"):
            raise ValueError(
                f"this is in the {kind} format, which jaxot does not read as a matrix; "
                "save the matrix as CSV, NPY or Matrix Market"
            )
        if kind == "NPY":
            array = npy.read_npy(content)
            matrix = npy.real_matrix(array)
            if array.dtype.kind in "iu":
                _refuse_rounded(array[np.abs(matrix) >= _EXACT_INTEGERS].tolist())
            return matrix
        source = text.decode(content)
        result = _read_text(source, kind, path)
        values = np.abs(np.asarray(result.values if isinstance(result, Edges) else result))
        if np.any((values >= _EXACT_INTEGERS) & (values < 2**64)):
            _refuse_rounded([int(digits) for digits in _LONG_INTEGER.findall(source)])
        return result


def _read_text(source: str, kind: str | None, path: PathLike) -> np.ndarray | Edges:
    if kind:
        return _read_grid(source) if kind == "ESRI grid" else _read_matrix_market(source)
    lines, comments = content_lines(source)
    matrix = _read_or_library(lines)
    return unlabelled(find_table(lines, comments), path) if matrix is None else matrix


def _refuse_rounded(integers: list[int]) -> None:
    """Rounding could change the best assignment. The largest integer only ever means "never"."""
    for integer in integers:
        if int(float(integer)) != integer and abs(integer) not in (2**63 - 1, 2**64 - 1):
            raise ValueError(f"float64 cannot hold {integer} exactly; subtract a constant first")


def _read_matrix_market(source: str) -> np.ndarray | Edges:
    banner = source.lstrip().partition("\n")[0]
    match banner.lower().split():
        case [
            "%%matrixmarket",
            "matrix",
            "coordinate" | "array" as layout,
            "real" | "double" | "integer" | "unsigned-integer" | "pattern" as field,
            symmetry,
        ] if symmetry in _MIRROR_SIGNS:
            sign = _MIRROR_SIGNS[symmetry]
        case _:
            raise ValueError(f"{banner[:60]!r} is not the banner of a real Matrix Market matrix")
    lines = text.numbered(source, "%")
    sizes = [text.count(cell, "a size") for cell in lines[0].text.split()] if lines else []
    if len(sizes) != (3 if layout == "coordinate" else 2):
        raise ValueError("the line of sizes is missing or incomplete; is the file cut short?")
    (n, m), entries = sizes[:2], lines[1:]
    if sign and n != m:
        raise ValueError(f"a {symmetry} matrix must be square, not {n} x {m}")
    if layout == "coordinate":
        check_entries(sizes[2], len(entries))
        width = 2 if field == "pattern" else 3
        table = text.numbers(entries, range(width), width=width, missing=False)
        return _edges(table, entries, (n, m), sign)

    values = text.all_numbers(entries)
    check_entries(n * (n + sign) // 2 if sign else n * m, len(values))
    if not sign:
        return np.ascontiguousarray(values.reshape(m, n).T)
    matrix = np.zeros((n, n))
    cols, rows = np.triu_indices(n, sign < 0)
    matrix[cols, rows] = sign * values
    matrix[rows, cols] = values
    return matrix


def _read_or_library(lines: list[Line]) -> np.ndarray | Edges | None:
    """The size n alone on a line, then n rows of n costs wrapped anyhow, or `i j cost` lines."""
    if len(lines) < 2 or not text.is_count(lines[0].text):
        return None
    n, entries = int(lines[0].text), lines[1:]
    if not all(map(text.is_number, entries[0].text.replace(",", "?").split())):
        return None
    widths = [len(line.text.split()) for line in entries]
    is_complete = sum(widths) == n * n
    if max(widths) == 1 and not is_complete:
        return None  # A single column.
    is_cut_listing = not is_complete and widths[0] == max(widths) == 3 and n != 3
    if is_cut_listing or (set(widths) == {3} and not len(widths) <= n == 3):
        table = text.numbers(entries, range(3), width=3, missing=False)
        if not is_complete or _are_positions(table, (n, n)).all():
            check_count(n, len(np.unique(table[:, 0])), "rows")
            return _edges(table, entries, (n, n), 0)
    check_entries(n * n, sum(widths))
    return text.all_numbers(entries).reshape(n, n)


def _read_grid(source: str) -> np.ndarray:
    """The cells of an ESRI grid, north at the top."""
    lines = text.numbered(source.lower())
    keys = list(itertools.takewhile(lambda line: not text.is_number(line.text.split()[0]), lines))
    header = {line.text.split()[0]: line.text.split()[-1] for line in keys}
    n, m = (text.count(header.get(key, ""), key) for key in ("nrows", "ncols"))
    values = text.all_numbers(lines[len(keys) :])
    check_entries(n * m, len(values))
    absent = text.parse([header.get("nodata_value", "nan")], [len(keys)], None, missing=True)
    if np.any(values == absent):
        raise ValueError(f"this ESRI grid has cells with no data ({absent[0]:g}); fill them in")
    return values.reshape(n, m)


def _are_positions(table: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    positions = table[:, :2]
    return np.all((positions >= 1) & (positions <= shape) & (positions % 1 == 0), axis=1)


def _edges(table: np.ndarray, lines: list[Line], shape: tuple[int, int], sign: int) -> Edges:
    """Edges from one-based `row col [value]` lines, mirrored with `sign` unless that is 0."""
    size = f"{shape[0]} x {shape[1]}"
    if max(shape) > MAX_SIDE:
        raise ValueError(f"{size} is past the limit of {MAX_SIDE} rows or columns")
    if (outside := np.flatnonzero(~_are_positions(table, shape))).size:
        line = lines[outside[0]]
        raise ValueError(
            f"line {line.number}: {text.quote(line.text.strip())} is not an entry of a {size} "
            "matrix, counted from 1"
        )
    rows, cols = table[:, :2].T.astype(np.int32) - 1
    values = table[:, 2] if table.shape[1] > 2 else np.ones(len(table))
    mirrored = np.flatnonzero((rows != cols) & (sign != 0))
    rows, cols = np.append(rows, cols[mirrored]), np.append(cols, rows[mirrored])
    keys = np.sort(rows.astype(np.int64) * shape[1] + cols)
    if (repeated := keys[1:][keys[1:] == keys[:-1]]).size:
        row, col = divmod(int(repeated[0]), shape[1])
        raise ValueError(f"the entry in row {row + 1}, column {col + 1} is given twice")
    return Edges(rows, cols, np.append(values, sign * values[mirrored]), shape)
