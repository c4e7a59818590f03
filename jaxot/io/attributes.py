"""A table's other columns, as the attributes of its points."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from jaxot.io import text, values
from jaxot.io.cloud import COLOUR, NORMAL, Column, distinctly_named, exactly
from jaxot.io.table import Table

_INTEGER = re.compile(r"-?\d+")
_PADDED = re.compile(r"0\d+")
_EXACT_INTEGERS = 2**53


def table_attributes(table: Table, axes: Sequence[int], suffix: str) -> dict[str, Column]:
    """The columns besides `axes`, under the header's names or else as their values suggest."""
    others = [column for column in range(table.widths[-1]) if column not in axes]
    found = {column: _column(table, column) for column in others}
    found = {i: cells for i, cells in found.items() if cells.dtype != object or any(cells)}
    names = dict(enumerate(table.spelled_names()))
    if not any(names.get(column) for column in found) and len(axes) == 3:
        names = suggested_names({i: cells for i, cells in found.items() if i > max(axes)}, suffix)
    return distinctly_named([(names.get(i) or f"column_{i}", found[i]) for i in found])


def _column(table: Table, column: int) -> np.ndarray:
    """Numbers, or else text. Labels such as 007 and integers past float64 keep their digits."""
    sample = table.cells(column)
    if column in table.numeric and not any(map(_PADDED.fullmatch, sample)):
        with contextlib.suppress(ValueError, OverflowError):
            numbers = table.values([column])[:, 0]
            if not all(map(_INTEGER.fullmatch, sample)):
                return numbers
            if np.any(np.abs(numbers) >= _EXACT_INTEGERS):
                return np.array(list(map(int, _cells(table, column))), np.int64)
            return exactly(numbers, np.int32, np.int64)
    return np.array(_cells(table, column), object)


def _cells(table: Table, column: int) -> list[str]:
    rows = (text.split(row.text, table.delimiter) for row in table.every_row())
    return ["".join(row[column : column + 1]) for row in rows]


def suggested_names(columns: dict[int, np.ndarray], suffix: str) -> dict[int, str]:
    """The normals and colours among the columns after z, and the intensity of PTS."""
    names: dict[int, str] = {}
    free = [column for column in columns if columns[column].dtype != object]
    if suffix == ".pts" and len(free) % 3 == 1:
        names[free.pop(0)] = "intensity"

    # Shares could be anything, unless the name of the file or their place says colour.
    shares = suffix == ".xyzrgb" or len(free) in (3, 6)
    tests = {
        NORMAL: lambda block: suffix != ".xyzrgb" and values.has_normals(block),
        COLOUR: lambda block: values.is_colour(block) and (shares or block.max(initial=0) > 1),
    }
    for triple, fits in tests.items():
        # Bytes that could start at two places are an intensity and then a colour.
        for start in reversed(range(len(free) - 2)):
            if fits(np.stack([columns[column] for column in free[start : start + 3]], axis=1)):
                names |= zip(free[start : start + 3], triple, strict=True)
                del free[start : start + 3]
                break
    return names
