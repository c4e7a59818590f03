"""The coordinates in a table that does not name them: the first three, if nothing casts doubt."""

import contextlib
from collections.abc import Sequence

import numpy as np

from jaxot.io import text, values
from jaxot.io.files import PathLike, suffix, warn
from jaxot.io.names import is_attribute, is_northing, is_series
from jaxot.io.table import Table, is_counting

_MOST_UNNAMED = 16  # Position, normal, colour and a few scalars: more is no scanner's output.
_MOST_INSPECTED = 1000  # Rows enough to show a pattern.
_OTHER_SCALE = 10
_EPOCH = 1e9  # Seconds since 1970 are past this, and map coordinates are not.
_MAP_SCALE = 1000  # Survey grids put their origin at least this far away.


def advice(*choices: Sequence[int] | str) -> str:
    """How to settle a doubt, on the command line and in Python."""
    lists = (c if isinstance(c, str) else ",".join(map(str, c)) for c in choices)
    return (
        f"pass {' or '.join(f'--columns {choice}' for choice in lists)} "
        "(counted from 0; --target-columns for a second file, columns= in Python)"
    )


def unnamed_coordinates(table: Table, path: PathLike) -> np.ndarray:
    """The first three numeric columns, or all of a table that jaxot wrote without a header."""
    chosen = table.data_columns()
    if suffix(path) == ".pts" and table.rows[0].text.strip() == str(len(table.rows) - 1):
        table = table._replace(rows=table.rows[1:] or table.rows)  # The count above one column.
    first = text.split(table.rows[0].text, table.delimiter)
    is_lone_count = len(table.rows) == 1 and text.is_count(first[0])
    if len(chosen) == 1 and (table.widths[-1] > 1 or is_lone_count):
        raise ValueError("the file holds no rows of coordinates")
    is_ours = _is_written_by_jaxot(table)
    if len(chosen) > _MOST_UNNAMED and not is_ours:
        choices = advice("all", chosen[:3])
        raise ValueError(f"it is ambiguous which of {len(chosen)} columns to use; {choices}")
    _refuse_text_between(table, chosen[:3])
    _refuse_attributes(table, chosen)
    try:
        points = table.values(chosen[:3])
    except ValueError as error:
        if len(chosen) <= 3:
            raise
        raise ValueError(f"{error}; if its column is labels, {advice(chosen[1:4])}") from error

    head = _head(table, chosen, points)
    _refuse_numbering(table, chosen, head, is_ours)
    if len(chosen) > _MOST_UNNAMED or _has_more_coordinates(head, is_ours):
        # In XYZ and PTS, a fourth column is an intensity.
        if is_ours and (len(chosen) > 4 or suffix(path) not in (".xyz", ".pts")):
            warn(path, f"read {len(chosen)}-D points; for 3-D ones, {advice(chosen[:3])}")
            return table.values(chosen)
        warn(path, f"read 3 of {len(chosen)} columns; if all are coordinates, {advice('all')}")
    if table.delimiter and first[:3] == ["0", "1", "2"] and not table.headings:
        warn(path, "line 1 was read as the point (0, 1, 2); remove it if it is a header")
    has_label = any(cell and not text.is_number(cell) for cell in first)
    if has_label and len(chosen) > 1 and not table.names() and np.all(head[:, :2] > _MAP_SCALE):
        swapped = [*chosen[1::-1], *chosen[2:3]]
        warn(path, f"read easting, then northing; if northing comes first, {advice(swapped)}")
    return points


def _head(table: Table, chosen: list[int], points: np.ndarray) -> np.ndarray:
    """The first rows, as far to the right as they hold numbers alone."""
    top = table.top(_MOST_INSPECTED)
    for width in range(len(chosen), 3, -1):
        with contextlib.suppress(ValueError):
            return top.values(chosen[:width])
    return points[:_MOST_INSPECTED]


def _is_written_by_jaxot(table: Table) -> bool:
    """Whether the table is only floats in Python's spelling, as jaxot 0.1 wrote any dimension."""
    if any(not "".join(heading.names).isdecimal() for heading in table.headings):
        return False
    rows = (text.split(row.text, table.delimiter) for row in table.rows[:_MOST_INSPECTED])
    try:
        return all(cell == repr(float(cell)) for row in rows for cell in row if cell)
    except ValueError:
        return False


def _refuse_text_between(table: Table, chosen: list[int]) -> None:
    """A column of text between coordinates is more likely a damaged coordinate than a label."""
    cells = text.split(table.rows[0].text, table.delimiter)
    for cell in cells[chosen[0] : chosen[-1] + (len(chosen) < 3) + 1]:
        if text.is_damaged_number(cell):
            raise ValueError(f"line {table.rows[0].number}: {text.quote(cell)} is not a number")


def _refuse_attributes(table: Table, chosen: list[int]) -> None:
    """Refuse first columns that are named as something else, unless the table has nothing else."""
    names = dict(enumerate(table.names()))
    others = [c for c in chosen if is_attribute(names.get(c, ""))]
    first_four = [names.get(column, "") for column in chosen[:4]]
    is_before_series = len(chosen) > 3 and is_series(first_four[1:]) and not is_series(first_four)
    if first_four[0] == "t" or is_before_series:
        others.insert(0, chosen[0])
    if len(chosen) > 1 and is_northing(first_four[0]):
        choices = advice([*chosen[1::-1], *chosen[2:3]], chosen[:3])
        raise ValueError(f"it is ambiguous whether {first_four[0]!r} is x or y; {choices}")
    rest = [column for column in chosen if column not in others]
    if others and others[0] in chosen[:3] and (rest or len(chosen) > 3):
        choices = advice(*filter(None, (rest[:3], chosen[:3])))
        raise ValueError(f"it is ambiguous whether {names[others[0]]!r} is a coordinate; {choices}")


def _refuse_numbering(table: Table, chosen: list[int], head: np.ndarray, is_ours: bool) -> None:
    """Refuse a column among the first three that may number or group the points."""
    width = head.shape[1]
    if width > 3:
        labels = _leading_labels(table, chosen, head, is_ours)
    elif width == 3:
        labels = int(table.is_integer(chosen[0]) and _numbers_a_plane(head[:, 0], head[:, 1:]))
    else:
        return
    if labels:
        x, y, *z = chosen[labels : labels + 3]
        raise ValueError(
            "the first column is ambiguous: it may number the rows or time them; to skip it, "
            f"{advice([x, y, *z])}, or {','.join(map(str, [y, x, *z]))} if northing comes before "
            f"easting, or {','.join(map(str, chosen[:3]))} to keep it"
        )
    is_last_count = width == 3 and len(head) >= values.FEWEST_CONVINCING and is_counting(head[:, 2])
    if is_last_count and table.is_integer(chosen[2]) and values.is_measured(head[:, :2]):
        choices = advice(chosen[:2], chosen[:3])
        raise ValueError(f"the third column is ambiguous: it may number the rows; {choices}")


def _numbers_a_plane(first: np.ndarray, rest: np.ndarray) -> bool:
    """Whether three columns look more like a number, x and y than like x, y and z."""
    if values.is_measured(rest):
        return len(first) >= values.FEWEST_TELLING and values.is_distinct(first)
    if len(first) < values.FEWEST_CONVINCING or not is_counting(first):
        return False
    return not values.is_even(rest).any()  # Not samples along a line or plane.


def _leading_labels(table: Table, chosen: list[int], head: np.ndarray, is_ours: bool) -> int:
    """How many of over three columns seem to be labels that come before the coordinates."""
    first, extras = head[:, 0], head[:, 3:]
    is_long_count = len(first) >= values.FEWEST_CONVINCING and is_counting(first)
    is_scan = extras.shape[1] % 3 == 0 and values.has_normals(extras[:, :3])
    if (is_scan or values.is_colour(extras)) and not is_long_count:
        return 0
    if is_ours:
        return int(
            len(first) >= values.FEWEST_TELLING
            and np.median(np.diff(first)) == 1
            and values.is_distinct(first)
        )
    for labels in (1, 2):
        is_written_so = all(map(table.is_integer, chosen[:labels])) and head[:, :labels].any()
        rest = head[:, labels : labels + 3]
        if is_written_so and rest.shape[1] == 3 and values.is_measured(rest):
            return labels
    is_unlike = values.is_distinct(first) and values.is_measured(head[:, 1:3])
    return int(is_unlike or values.is_numbering(first) or _is_clock(first, head[:, 1:4]))


def _is_clock(first: np.ndarray, rest: np.ndarray) -> bool:
    """Whether a column rises as times do: from the Unix epoch, or alone in even steps."""
    if len(first) < 2 or not np.all(np.diff(first) > 0):
        return False
    is_long = len(first) >= values.FEWEST_CONVINCING
    return first[0] > _EPOCH or bool(
        is_long and values.is_even(first) and not values.is_even(rest).any()
    )


def _has_more_coordinates(head: np.ndarray, is_ours: bool) -> bool:
    """Whether the columns after the third are like the first three, and not what scans carry."""
    xyz, extras = head[:, :3], head[:, 3:]
    if extras.shape[1] == 0 or values.has_normals(extras):
        return False
    if not is_ours and (extras.shape[1] == 1 or values.is_colour(extras[:, -3:])):
        return False
    size, extra_size = (np.abs(np.nan_to_num(block)).max() for block in (xyz, extras))
    is_other_scale = not size / _OTHER_SCALE <= extra_size <= size * _OTHER_SCALE
    is_intensity = extras.shape[1] == 1 and values.is_within(extras, np.inf)
    if is_intensity and (is_other_scale or not values.is_within(xyz, np.inf)):
        return False
    return not any(
        (values.is_whole(block) and (is_other_scale or not values.is_whole(xyz)))
        or (values.is_within(block, 1) and not values.is_within(xyz, 1))
        for block in (extras[:, -3:], extras[:, :3])
    )
