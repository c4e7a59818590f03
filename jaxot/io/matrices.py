"""Read a matrix: Matrix Market, OR-Library, NPY or a text table."""

import re

import numpy as np

from jaxot.costs import Edges
from jaxot.io import npy, text
from jaxot.io.files import PathLike, check_count, naming, read_bytes, suffix, warn
from jaxot.io.table import TOTAL_NAMES, Table, content_lines, find_table, is_counting
from jaxot.io.text import Line

MAX_SIDE = 2**24
"""The most rows or columns of a sparse matrix: a short file must not claim all memory."""

_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_EDGE_LIST_NAMES = (["row", "col"], ["row", "column"], ["i", "j"], ["source", "target"])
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
        if content.startswith(npy.MAGIC) or suffix(path) == ".npy":
            array = npy.read_npy(content)
            matrix = npy.real_matrix(array)
            if array.dtype.kind in "iu":
                _refuse_rounded(array[np.abs(matrix) >= _EXACT_INTEGERS].tolist())
            return matrix
        source = text.decode(content)
        result = _read_text(source, path)
        values = np.abs(np.asarray(result.values if isinstance(result, Edges) else result))
        if np.any((values >= _EXACT_INTEGERS) & (values < 2**64)):
            _refuse_rounded([int(digits) for digits in _LONG_INTEGER.findall(source)])
        return result


def _read_text(source: str, path: PathLike) -> np.ndarray | Edges:
    if source.lstrip()[:14].lower() == "%%matrixmarket" or suffix(path) == ".mtx":
        return _read_matrix_market(source)
    lines, comments = content_lines(source)
    matrix = _read_or_library(lines)
    return _read_table(find_table(lines, comments), path) if matrix is None else matrix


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
        _check_entries(sizes[2], len(entries))
        width = 2 if field == "pattern" else 3
        table = text.numbers(entries, range(width), width=width, missing=False)
        return _edges(table, entries, (n, m), sign)

    values = _all_numbers(entries)
    _check_entries(n * (n + sign) // 2 if sign else n * m, len(values))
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
    _check_entries(n * n, sum(widths))
    return _all_numbers(entries).reshape(n, n)


def _all_numbers(lines: list[Line]) -> np.ndarray:
    rows = [line.text.split() for line in lines]
    places = [line.number for line, row in zip(lines, rows, strict=True) for _ in row]
    return text.parse([cell for row in rows for cell in row], places, None, missing=False)


def _check_entries(promised: int, held: int) -> None:
    check_count(promised, held, "entries")
    if held > promised:
        raise ValueError(f"the header promises {promised} entries but the file holds {held}")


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


def _read_table(table: Table, path: PathLike) -> np.ndarray:
    names, columns = table.names(), table.data_columns()
    if len(columns) == 3 and names[columns[0] : columns[0] + 2] in _EDGE_LIST_NAMES:
        raise ValueError("this lists entries by position: save it as Matrix Market, with its size")
    if TOTAL_NAMES.intersection(names[columns[-1] : columns[-1] + 1]):
        raise ValueError("the last column sums up the others; remove it")
    top, bottom = (text.split(table.rows[i].text, table.delimiter) for i in (0, -1))
    columns += [column for column, cell in enumerate(bottom) if text.is_damaged_number(cell)]
    first, last = min(columns), max(columns)
    if first == 1 and bottom[0] and not top[0]:  # Under an empty corner, numbers are a header.
        table = table._replace(rows=table.rows[1:])
    matrix = table.values(range(first, last + 1), missing=False)
    n, m = matrix.shape
    if min(n, m) >= 2:
        has_header = bool(names) and first == 0
        if has_header and m == n + 1 and is_counting(matrix[:, 0]):
            warn(path, "the first column was read as data; if it is labels, leave its name empty")
        if not names and n == m + 1 and is_counting(matrix[0]):
            warn(path, "the first row was read as data; if it is a header, remove it")
    return matrix
