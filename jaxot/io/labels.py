"""The matrix in a table, apart from the labels of its rows and columns."""

import re

import numpy as np

from jaxot.io import text, values
from jaxot.io.files import PathLike, warn
from jaxot.io.names import is_index, is_series
from jaxot.io.table import TOTAL_NAMES, Table, is_counting

_LABEL = re.compile(
    r"(?:worker|task|job|agent|machine|employee|person|driver|student|project|item|name|label|row"
    r"|col|column|from|to|source|target|src|dst|origin|destination|depot|customer|site|zone|bin)s?"
    r"|[^\W\d]+ ?[\\/] ?[^\W\d]+"
)
_ENTRY = re.compile(r"(?:cost|value|val|weight|dist|distance|score|count|price|profit|time)s?")
_PAIR_NAMES = (["row", "col"], ["source", "target"])
_POSITION_NAMES = (*_PAIR_NAMES, ["row", "column"], ["i", "j"])
_APART = 5  # Numbers this many times larger than every entry are of another kind.
_SAVE_PLAIN = "if it is data, save the matrix as NPY or Matrix Market"


def unlabelled(table: Table, path: PathLike) -> np.ndarray:
    """The numbers of a table that has a row for each row of the matrix."""
    names, columns = table.names(), table.data_columns()
    if _lists_entries(table, names, columns):
        raise ValueError(
            "this seems to list one entry a line, by row and column: lay it out as a matrix, or "
            "save it as Matrix Market, with its size"
        )
    if TOTAL_NAMES.intersection(names[columns[-1] : columns[-1] + 1]):
        raise ValueError("the last column sums up the others; remove it")
    if len(columns) > 1 and names[columns[-1] :] == ["id"]:
        columns.pop()
    top, bottom = (text.split(table.rows[i].text, table.delimiter) for i in (0, -1))
    columns += [column for column, cell in enumerate(bottom) if text.is_damaged_number(cell)]
    first, last = min(columns), max(columns)
    if first <= 1 and not names and _is_numeric_header(table, top, bottom):
        table, first = table._replace(rows=table.rows[1:]), 1
    elif first == 0 and names and _LABEL.fullmatch(names[0]) and is_series(names[1:]):
        first = int(last > 0 and table.is_integer(0))
    matrix = table.values(range(first, last + 1), missing=False)
    if min(matrix.shape) >= 2 and names not in _PAIR_NAMES:
        if first == 0 or names:
            _check_first_column(table, names[first : last + 1], first, matrix, path)
        if not names and len(table.rows) == len(matrix):
            _check_first_row(text.split(table.rows[0].text, table.delimiter)[first:], matrix, path)
    return matrix


def _lists_entries(table: Table, names: list[str], columns: list[int]) -> bool:
    """Whether each line is a row's label, a column's label and the entry there."""
    if len(columns) == 3 and names[columns[0] : columns[0] + 2] in _POSITION_NAMES:
        return True
    if len(names) == 3 and sum(bool(_LABEL.fullmatch(name)) for name in names) == 2:
        return True
    named = [column for column, name in enumerate(names) if _ENTRY.fullmatch(name)]
    entry = named[0] if named else columns[-1]
    keys = [entry - 2, entry - 1]
    if not 0 <= keys[0] <= columns[0]:
        return False
    if any(key in table.numeric and not table.is_integer(key) for key in keys):
        return False
    if named and all(names[key] for key in keys):
        return True
    if entry != columns[-1]:
        return False
    if len(columns) == 1:
        return all(any(table.cells(key)) for key in keys)
    return _are_keys(table, keys, entry, is_named=any(map(_LABEL.fullmatch, names)) or not names)


def _are_keys(table: Table, keys: list[int], entry: int, is_named: bool) -> bool:
    """Whether two columns repeat their labels, but never as a pair."""
    rows = [text.split(row.text, table.delimiter) for row in table.rows]
    if min(map(len, rows)) <= entry:
        return False
    pairs = [tuple(row[key].zfill(20) for key in keys) for row in rows]  # To sort as numbers.
    first, second = (sorted({*labels}) for labels in zip(*pairs, strict=True))
    if len({*pairs}) < len(pairs) or len(pairs) in (len(first), len(second)):
        return False
    if keys[0] not in table.numeric:
        return is_named or _is_gapless(second)
    if len(first) * len(second) == len(pairs):
        return True
    # A sparse list shows itself by two weaker signs, or by measured entries beside whole labels.
    is_gapless = _is_gapless(first) and _is_gapless(second)
    is_sorted = pairs in (sorted(pairs), sorted(pairs, key=lambda pair: pair[::-1]))
    signs = is_gapless + is_sorted + (len(pairs) >= values.FEWEST_CONVINCING)
    return len(pairs) > 3 and (signs >= 2 or values.is_measured(table.values([entry])))


def _is_gapless(labels: list[str]) -> bool:
    return all(map(str.isdecimal, labels)) and bool(np.all(np.diff([*map(float, labels)]) == 1))


def _is_numeric_header(table: Table, top: list[str], bottom: list[str]) -> bool:
    """Whether the first row is numbers that label the columns, as its corner shows."""
    corner = top[0].lower()
    if len(table.rows) < 2 or not bottom[0] or text.is_number(corner):
        return False
    if corner:
        is_corner = _LABEL.fullmatch(corner) or is_index(corner)
        return bool(is_corner) and all(map(text.is_count, filter(None, top[1:])))
    if 0 not in table.numeric:
        return True
    # Above numbers, an empty corner may be a missing entry, unless both edges rise as labels do.
    edges = top[1:], [text.split(row.text, table.delimiter)[0] for row in table.rows[1:]]
    return all(
        len(edge) > 1 and all(map(text.is_count, edge)) and np.all(np.diff([*map(int, edge)]) > 0)
        for edge in edges
    )


def _check_first_column(
    table: Table, names: list[str], column: int, matrix: np.ndarray, path: PathLike
) -> None:
    """Refuse a first column that is likely to be labels, and warn of one that could be."""
    first, rest = matrix[:, 0], matrix[:, 1:]
    names = names if any(names[1:]) else []  # A spreadsheet pads a title to the table's width.
    if is_series(names) or not (table.is_integer(column) and values.is_distinct(first)):
        return
    is_telling = len(first) >= values.FEWEST_TELLING
    is_unlike, is_numbering = values.is_measured(rest), values.is_numbering(first)
    is_one_too_many = rest.shape[0] == rest.shape[1]
    if names:
        is_apart = first.min() > _APART * rest[np.isfinite(rest)].max(initial=0)
        is_corner = _LABEL.fullmatch(names[0]) or is_index(names[0]) or is_series(names[1:])
        is_count = is_numbering and (len(first) > 3 or is_one_too_many or is_counting(first))
        is_likely = is_corner or is_count or is_apart or (is_telling and is_unlike)
    else:  # R gives its row names no heading.
        lacks_a_name = any(
            len(h.names) == rest.shape[1] and is_series(h.names) for h in table.headings
        )
        is_likely = lacks_a_name or (is_numbering and is_unlike)
    if is_likely:
        raise ValueError(
            "the first column is ambiguous: it may label the rows; if so, name it 'id' in a "
            f"header or remove it, and {_SAVE_PLAIN}"
        )
    is_possible = is_one_too_many and (is_telling or is_counting(first))
    if (is_possible or is_numbering) if names else (is_possible and is_numbering):
        warn(path, "the first column was read as data; if it is labels, name it 'id' in a header")


def _check_first_row(cells: list[str], matrix: np.ndarray, path: PathLike) -> None:
    """Refuse a first row that is likely to number the columns, and warn of one that could."""
    if not all(map(text.is_count, cells[: matrix.shape[1]])):
        return
    edges, inside = (matrix[0], matrix[:, 0]), matrix[1:, 1:]
    # Distances along a line and tables of products also count up, but they are symmetric.
    is_framed = min(inside.shape) >= values.FEWEST_TELLING and all(map(is_counting, edges))
    square = inside[: min(inside.shape), : min(inside.shape)]
    is_header = values.is_measured(inside) or (is_framed and np.any(square != square.T))
    if is_header and values.is_numbering(matrix[0]):
        raise ValueError(
            f"the first row is ambiguous: it may number the columns; if so, remove it, "
            f"and {_SAVE_PLAIN}"
        )
    if len(matrix) == matrix.shape[1] + 1 and is_counting(matrix[0]):
        warn(path, "the first row was read as data; if it is a header, remove it")
