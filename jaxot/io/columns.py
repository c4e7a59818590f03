"""Choose the columns of a table that are the coordinates."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxot.io import text
from jaxot.io.files import PathLike, warn
from jaxot.io.table import Table, is_counting

Columns = Sequence[str | int] | Literal["all"] | None

_SURVEY_AXES = {"easting": "x", "northing": "y"}
_SURVEY_AXES |= dict.fromkeys(("elevation", "elev", "altitude", "height", "depth"), "z")
_AXIS = re.compile(
    r"(?P<before>|.*[^a-z]|pos|position|coord|point)(?P<axis>[xyz])(?P<after>|[^a-z].*)"
)
_NOT_POSITION = re.compile(r"norm|veloc|^[nv][^a-z]|err|sigma|std")
_MOST_UNNAMED = 16  # Position, normal, colour and a few scalars: more is no scanner's output.
_FEWEST_COUNTED = 8
_CHOOSE = "name the columns x, y, z in a header, or choose them with the option 'columns'"


def coordinates(table: Table, columns: Columns, path: PathLike) -> np.ndarray:
    """The columns asked for, else those that the header names, else the first three."""
    if columns == "all":
        return table.values(table.data_columns())
    if columns is not None:
        return table.values([_find(table, column) for column in columns])
    if named := _named_axes(table, path):
        return table.values(named)

    chosen = table.data_columns()
    if len(chosen) > _MOST_UNNAMED:
        raise ValueError(f"it is ambiguous which of {len(chosen)} columns to use; {_CHOOSE}")
    if len(chosen) == 1 and (table.widths[-1] > 1 or len(table.rows) == 1):
        raise ValueError("the file holds no rows of coordinates")
    _refuse_text_between(table, chosen[:3])
    points = table.values(chosen[:3])
    if len(chosen) > 3 and len(points) >= _FEWEST_COUNTED and is_counting(points[:, 0]):
        raise ValueError(f"the first column is ambiguous: it may number the rows; {_CHOOSE}")
    first = text.split(table.rows[0].text, table.delimiter)
    if table.delimiter and first[:3] == ["0", "1", "2"] and not table.headings:
        warn(path, "line 1 was read as the point (0, 1, 2); remove it if it is a header")
    return points


def _refuse_text_between(table: Table, chosen: list[int]) -> None:
    """A column of text between coordinates is more likely a damaged coordinate than a label."""
    cells = text.split(table.rows[0].text, table.delimiter)
    for cell in cells[chosen[0] : chosen[-1] + (len(chosen) < 3) + 1]:
        if text.is_damaged_number(cell):
            raise ValueError(f"line {table.rows[0].number}: {text.quote(cell)} is not a number")


def _find(table: Table, column: str | int) -> int:
    if not isinstance(column, str):
        if not 0 <= column < table.widths[-1]:
            raise ValueError(f"there is no column {column}: they are 0 to {table.widths[-1] - 1}")
        return column
    for names in filter(None, map(table.aligned, table.headings)):
        if column.lower() in names:
            return names.index(column.lower())
    raise ValueError(f"no column is named {column!r}; the header has {table.names() or 'no names'}")


def _named_axes(table: Table, path: PathLike) -> list[int] | None:
    """The columns of x, y and any z, from the nearest line above the rows that names them."""
    for heading in table.headings:
        names = table.aligned(heading)
        sets = _axis_sets(names or heading.names)
        if not sets:
            continue
        axes = sets[0]
        if names:
            if len(sets) > 1:
                used = ", ".join(names[axis] for axis in axes)
                warn(path, f"read {used}; choose other coordinates with the option 'columns'")
            return axes
        # With commas, more values than names may be numbers that a decimal comma has split.
        leads = axes == table.numeric[: len(axes)] and table.delimiter != ","
        if not (heading.is_comment or leads or len(axes) == len(table.numeric)):
            raise ValueError(
                f"the columns are ambiguous: line {heading.number} names {len(heading.names)} but "
                f"line {table.rows[0].number} has {table.widths[-1]} values"
            )
    return None


def _axis_sets(names: list[str]) -> list[list[int]]:
    """Columns whose names differ only in x, y and z. Plain x, y, z are the only set if present."""
    if "easting" in names or not {"z", "width"} & {*names}:  # Beside a width, a height is a size.
        names = [_SURVEY_AXES.get(name, name) for name in names]
    groups: dict[tuple[str, str], dict[str, int]] = {}
    for column, name in enumerate(names):
        if (match := _AXIS.fullmatch(name)) and not _NOT_POSITION.search(name):
            group = groups.setdefault((match["before"], match["after"]), {})
            group.setdefault(match["axis"], column)
    sets = {
        key: [group[axis] for axis in "xyz" if axis in group]
        for key, group in groups.items()
        if "x" in group and "y" in group
    }
    return [sets["", ""]] if ("", "") in sets else [sets[key] for key in sorted(sets)]
