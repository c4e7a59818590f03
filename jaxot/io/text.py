"""From bytes to numbered lines, and from their cells to numbers."""

import contextlib
import csv
import itertools
import json
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

SHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"
_MISSING = re.compile(
    rf"|n/?a|null|none|[+-]?nan(?:\(\w*\))?|[+-]?1\.#(?:QNAN|IND)0*|{SHEET_ERROR}", re.I
)
_GROUP_MARKS = "'\u2019\xa0\u202f\u2009"
_SPELLINGS = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u2212": "-"}
_SPELLINGS |= {chr(0xDCA0): "\xa0", chr(0xDC92): "'"}  # The bytes that group thousands in Windows.
_NOT_TEXT = "this is not text, nor a binary format that jaxot reads"


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_GROUP_MARKS}]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[+-]?(?:{digits}(?:[ed][+-]?\d+)?|inf(?:inity)?|nan)", re.I)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", "," + _GROUP_MARKS),
    ",": str.maketrans("dD,", "ee.", "." + _GROUP_MARKS),
}


class Line(NamedTuple):
    """A line of a file and its place, counted from 1."""

    number: int
    text: str


def decode(content: bytes) -> str:
    """The text, with one spelling for each mark of a line or a number.

    Bytes that are not Unicode stay as escapes. They are letters of some code page, which no
    number depends on.
    """
    try:
        text = content.decode(json.detect_encoding(content), "surrogateescape")
    except UnicodeDecodeError as error:
        raise ValueError(_NOT_TEXT) from error
    if "\0" in text:
        raise ValueError(_NOT_TEXT)
    for mark, plain in _SPELLINGS.items():
        text = text.replace(mark, plain)
    return text.removesuffix("\x1a")


def numbered(
    text: str, comment: str | None = None, first: int = 1, most: int | None = None
) -> list[Line]:
    """The lines that are not blank, once anything from `comment` on is removed."""
    lines = text.split("\n")
    if comment and comment in text:
        lines = [line.partition(comment)[0] for line in lines]
    kept = (Line(number, line) for number, line in enumerate(lines, first) if line.strip())
    return list(itertools.islice(kept, most))


def after_keyword(lines: list[Line], keyword: str) -> list[Line]:
    """The rest of each line that starts with the keyword."""
    parts = ((line.number, line.text.split(None, 1)) for line in lines)
    return [
        Line(number, "".join(rest) or "?") for number, (first, *rest) in parts if first == keyword
    ]


def split(text: str, delimiter: str | None = None) -> list[str]:
    """The cells of a line, without quotes and padding. No delimiter means blanks."""
    if '"' in text:
        text = text if delimiter else text.strip().replace("\t", " ")
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
            return [cell.strip() for cell in cells]
    if delimiter is None and not text.isascii() and " " in text.strip():
        # Beside ordinary spaces, a no-break space groups thousands.
        return [cell.strip() for cell in re.split(r"[ \t]+", text.strip()) if cell.strip()]
    return [cell.strip() for cell in text.split(delimiter)]


def header_and_body(content: bytes, binary_header: re.Pattern[bytes]) -> tuple[str, bytes | None]:
    """The text at the start of a file, and what follows if that is the header of binary data."""
    if header := binary_header.match(content):
        return decode(header[0]), content[header.end() :]
    return decode(content), None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_damaged_number(cell: str) -> bool:
    """Whether the cell is a number with a unit, a currency or brackets, rather than a label."""
    return not is_number(cell) and bool(re.fullmatch(r"\W*\d[\d.,\s]*[^\W\d]{0,2}\W*", cell[:60]))


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the ways of writing "no value"."""
    return bool(_MISSING.fullmatch(cell))


def is_count(cell: str) -> bool:
    """Whether the cell is a plain whole number of a size that could count something."""
    return bool(re.fullmatch(r"[ \t]*\d{1,18}[ \t]*", cell))


def count(cell: str, what: str) -> int:
    """A count from a header."""
    if not is_count(cell):
        raise ValueError(f"{what} is {quote(cell)}, which is not a count")
    return int(cell)


def quote(text: str) -> str:
    """A piece of a file, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def numbers(
    lines: Sequence[Line],
    columns: Sequence[int],
    *,
    width: int | None = None,
    delimiter: str | None = None,
    missing: bool = True,
) -> np.ndarray:
    """The chosen columns of the lines, as float64.

    Every line must have `width` cells, if that is given. With `missing`, absent values are NaN.
    """
    if not lines:
        return np.empty((0, len(columns)))
    with contextlib.suppress(ValueError):  # Most files are plain, and this is ten times faster.
        table = np.loadtxt(
            [line.text for line in lines], delimiter=delimiter, comments=None, ndmin=2
        )
        if table.shape[1] > max(columns) and width in (None, table.shape[1]):
            return table[:, list(columns)]

    cells, needed = [], width or max(columns) + 1
    for line in lines:
        row = split(line.text, delimiter)
        if len(row) < needed or (width and len(row) > width):
            raise ValueError(f"line {line.number} has {len(row)} values, not {needed}")
        cells += [row[column] for column in columns]
    places = [line.number for line in lines for _ in columns]
    return parse(cells, places, delimiter, missing).reshape(len(lines), len(columns))


def parse(
    cells: Sequence[str], places: Sequence[int], delimiter: str | None, missing: bool
) -> np.ndarray:
    """Cells as float64, all with one decimal mark. `places` are their line numbers."""
    if not any("_" in cell for cell in cells):  # Python alone reads 1_2 as twelve.
        with contextlib.suppress(ValueError):
            return np.array([float(cell) for cell in cells])
    mark = _decimal_mark(cells, places, delimiter)
    values = np.full(len(cells), np.nan)
    for index, (cell, place) in enumerate(zip(cells, places, strict=True)):
        if _NUMBER[mark].fullmatch(cell):
            values[index] = float(cell.translate(_TO_PYTHON[mark]))
        elif is_number(cell):
            raise ValueError(f"line {place}: {quote(cell)} mixes decimal points and commas")
        elif not (missing and is_missing(cell)):
            raise ValueError(
                f"line {place}: {quote(cell) if cell else 'an empty cell'} is not a number"
            )
    return values


def all_numbers(lines: Sequence[Line]) -> np.ndarray:
    """The numbers of the lines in one row, however they are wrapped."""
    rows = [line.text.split() for line in lines]
    places = [line.number for line, row in zip(lines, rows, strict=True) for _ in row]
    return parse([cell for row in rows for cell in row], places, None, missing=False)


def ragged_numbers(lines: Sequence[Line]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The numbers of the lines in one row, and where each line starts and ends in it."""
    widths = np.array([len(line.text.split()) for line in lines], int)
    is_even = len(set(widths.tolist())) == 1
    values = numbers(lines, range(widths[0])).ravel() if is_even else all_numbers(lines)
    return values, np.cumsum(widths) - widths, np.cumsum(widths)


def list_sizes(
    values: np.ndarray, places: np.ndarray, ends: np.ndarray, lines: Sequence[Line]
) -> np.ndarray:
    """The number at each line's place, which counts values that follow it before the line ends."""
    sizes = values.take(places, mode="clip")
    check_lines((sizes >= 0) & (sizes % 1 == 0) & (places + sizes < ends), lines)
    return sizes.astype(int)


def check_lines(is_complete: np.ndarray, lines: Sequence[Line]) -> None:
    """Refuse the first line that lacks values."""
    if not is_complete.all():
        line = lines[int(is_complete.argmin())]
        raise ValueError(f"line {line.number}: {quote(line.text)} has too few values")


def _decimal_mark(cells: Sequence[str], places: Sequence[int], delimiter: str | None) -> str:
    """The mark that the cells prove. Only a number like 1,234 can be read in two ways."""
    comma = next((i for i, cell in enumerate(cells) if "," in cell and is_number(cell)), None)
    if comma is None:
        return "."
    for cell in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
    if delimiter == ";" and not any("." in cell for cell in cells):
        return ","  # Spreadsheets write semicolons where the comma is the decimal mark.
    raise ValueError(
        f"line {places[comma]}: {quote(cells[comma])} is ambiguous, as its comma may mark "
        "decimals or thousands; write the numbers with a decimal point and no grouping"
    )
