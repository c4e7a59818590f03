"""Choose the columns of a table that are the coordinates: as asked, or as the header says."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxot.io.files import PathLike, warn
from jaxot.io.names import Axes, axis_sets, heights, is_attribute, keeps_file_order
from jaxot.io.table import Heading, Table, plain_name
from jaxot.io.unnamed import advice, unnamed_coordinates
from jaxot.io.values import is_whole

Columns = Sequence[str | int] | Literal["all"] | None


def coordinates(table: Table, columns: Columns, path: PathLike) -> tuple[np.ndarray, list[int]]:
    """The points and their columns: as asked, else as named, else as the values suggest."""
    if columns == "all":
        axes = table.data_columns()
    else:
        axes = _named(table, path) if columns is None else [_find(table, c) for c in columns]
    if axes:
        return table.values(axes), axes
    points = unnamed_coordinates(table, path)
    return points, table.data_columns()[: points.shape[1]]


def _named(table: Table, path: PathLike) -> list[int]:
    """The columns that a header names as coordinates, if any does."""
    for heading in table.headings:
        names = table.aligned(heading)
        if names and (sets := axis_sets(names)):
            axes = _one_set(sets, names, path)
            axes = _with_height(table, axes, names, path) if len(axes) == 2 else axes
            if axes != sorted(axes) and keeps_file_order(names, axes, table.numeric):
                warn(path, f"read the columns in the file's order; for x, y, z, {advice(axes)}")
                axes = sorted(axes)
            return axes
        if names == ["x"]:
            return [0]
        if not names:
            _refuse_misfit(table, heading)
    return []


def _find(table: Table, column: str | int) -> int:
    if not isinstance(column, str):
        if not 0 <= column < table.widths[-1]:
            raise ValueError(f"there is no column {column}: they are 0 to {table.widths[-1] - 1}")
        return column
    for names in filter(None, map(table.aligned, table.headings)):
        # An escaped byte is a letter of an unknown code page.
        patterns = (re.sub("[\udc80-\udcff]", ".", re.escape(name)) for name in names)
        for place, pattern in enumerate(patterns):
            if re.fullmatch(pattern, plain_name(column)):
                return place
    raise ValueError(f"no column is named {column!r}; the header has {table.names() or 'no names'}")


def _one_set(sets: list[Axes], names: list[str], path: PathLike) -> list[int]:
    """The likeliest set. Of equals it is the first, if the names and the places agree on that."""
    best, *rivals = (axes.columns for axes in sets if axes.doubt == sets[0].doubt)
    if names.count(names[best[0]]) > names.count(names[best[1]]):  # R calls its index X.
        rivals.append([names.index(names[best[0]], best[0] + 1), *best[1:]])
    if any(min(rival) < min(best) or rival[1] == best[1] for rival in rivals):
        raise ValueError(f"several sets of columns may be the coordinates; {advice(best, *rivals)}")
    if rivals or names.count(names[best[0]]) > 1:
        used = ", ".join(ascii(names[axis])[1:-1] for axis in best)
        warn(path, f"read {used}; for other coordinates, {advice(*rivals[:1] or [best])}")
    return best


def _with_height(table: Table, axes: list[int], names: list[str], path: PathLike) -> list[int]:
    """The columns of x and y, and of a z that goes by another name."""
    others = [name if i in table.numeric and i not in axes else "" for i, name in enumerate(names)]
    found, is_sure = heights(others)
    if is_sure:
        return axes + found
    if found:
        choices = advice(*([*axes, column] for column in found), axes)
        raise ValueError(f"it is ambiguous whether {names[found[0]]!r} is the height; {choices}")
    after = max(axes) + 1
    name = "".join(others[after : after + 1])
    is_known = is_attribute(name) or name in ("w", "width", "t") or len(axis_sets(names)) > 1
    if name and not is_known and not is_whole(table.values([after])):
        if "x" not in names[axes[0]]:  # After an easting and a northing, a height is the rule.
            choices = advice([*axes, after], axes)
            raise ValueError(f"it is ambiguous whether {name!r} is the height; {choices}")
        warn(path, f"read 2-D points; if {name!r} is their height, {advice([*axes, after])}")
    return axes


def _refuse_misfit(table: Table, heading: Heading) -> None:
    """Refuse a line that names axes but does not fit the rows, unless it means the first ones."""
    sets = axis_sets(heading.names)
    if not sets:
        return
    axes = sets[0].columns
    in_order = axes == sorted(axes)
    if heading.is_comment:  # It is prose, unless every word is a column's name.
        rest = (name for column, name in enumerate(heading.names) if column not in axes)
        is_harmless = axes == table.numeric[: len(axes)] or not all(map(is_attribute, rest))
    else:  # With commas, more values than names may be numbers that a decimal comma has split.
        is_harmless = axes == table.numeric[: len(axes)] and table.delimiter != ","
    spare = len(table.numeric) - len(axes) - (len(axes) == 2 and heights(heading.names)[1])
    if not (is_harmless or (in_order and spare <= 0)):
        # The values without a name may come last, or first.
        shifts = (0, max(table.widths[0] - len(heading.names), -min(axes)))
        choices = (tuple(axis + shift for axis in axes) for shift in shifts)
        raise ValueError(
            f"the columns are ambiguous: line {heading.number} names {len(heading.names)} but "
            f"line {table.rows[0].number} has {table.widths[-1]} values; mend the header, or "
            f"{advice(*dict.fromkeys(choices))}"
        )
