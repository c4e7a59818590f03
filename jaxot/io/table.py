"""Find the table in a text file: its delimiter, its header, and where its rows start."""

import contextlib
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxot.io import text
from jaxot.io.files import check_count
from jaxot.io.names import axis_sets, is_index
from jaxot.io.text import Line

_DELIMITERS = (";", "\t", "|", ",", None)
_COMMENT = re.compile(rf"\s*(?:(?!{text.SHEET_ERROR})#+|//|%+|```)")
_TRAILING_COMMENT = re.compile(rf"\s#\s.*|(?<![,;|\s]) +(?!{text.SHEET_ERROR})#.*")
_WRAPPED_CELL = re.compile(  # A lone quote in a cell is a ditto mark, and opens nothing.
    r'"(?<![^\n,;\t]")[^"\n,;\t](?:[^"\n]|"")*+\n(?:[^"]|"")*+"(?=[,;\t]|$)', re.M
)
_FILLER = re.compile(r'[\s,;|":=-]*')
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])")
_DECLARATION = re.compile(r"\s*(?:columns?|fields|variables|format|header|names)\s*[:=]\s*", re.I)
TOTAL_NAMES = {"total", "totals", "grand total", "sum", "mean", "average"}
_SAMPLE_CELLS = 3000
_EXCERPT_LINES = 2000  # From the top of a long table, and as many from the rest.


class Heading(NamedTuple):
    """A line above the rows, as lower-case column names without units."""

    number: int
    names: list[str]
    is_comment: bool
    is_declared: bool
    """Whether the line says that it names the columns, as in `# columns = id,x,y,z`."""
    spelled: list[str]
    """The names as they are written."""


class Table(NamedTuple):
    """The rows of a text file, still as text."""

    headings: list[Heading]
    """Nearest to the rows first."""
    rows: list[Line]
    delimiter: str | None
    numeric: list[int]
    """The columns that hold numbers."""
    widths: range
    """How many names a header may have: text and empty cells at the end need none."""
    numbers: np.ndarray | None = None
    """Every cell of a long table of plain numbers. Its `rows` are then only an excerpt."""
    content: bytes = b""
    """The file of such a table."""

    def values(self, columns: Sequence[int], missing: bool = True) -> np.ndarray:
        """The chosen columns as float64."""
        if self.numbers is None:
            return text.numbers(self.rows, columns, delimiter=self.delimiter, missing=missing)
        is_all = list(columns) == list(range(self.numbers.shape[1]))
        return self.numbers if is_all else self.numbers.take(columns, axis=1)

    def top(self, count: int) -> "Table":
        """The first rows."""
        return self._replace(rows=self.rows[:count], numbers=None)

    def every_row(self) -> list[Line]:
        """The rows as text, also of a long table."""
        if self.numbers is None:
            return self.rows
        return text.numbered(text.decode(self.content))[-len(self.numbers) :]

    def aligned(self, heading: Heading) -> list[str] | None:
        """One name a column, or None if the heading does not fit the rows."""
        names = heading.names
        if len(names) == self.widths[-1] - 1 and names and self._has_row_names():
            return ["", *names]  # R gives its row names no heading.
        if heading.is_declared and 1 < len(names) < self.widths[0] and self.delimiter:
            return names + [""] * (self.widths[0] - len(names))  # Slicer leaves its last unnamed.
        if len(names) >= self.widths[0] and not any(names[self.widths[-1] :]):
            return names
        return None

    def names(self) -> list[str]:
        """The nearest header that fits the rows, if there is one."""
        fitting = (self.aligned(heading) for heading in self.headings if not heading.is_comment)
        return next(filter(None, fitting), [])

    def spelled_names(self) -> list[str]:
        """As they are written, the names beside those of the axes, or else the nearest header."""
        fitting = [heading for heading in self.headings if self.aligned(heading)]
        with_axes = [heading for heading in fitting if axis_sets(heading.names)]
        for heading in with_axes or [heading for heading in fitting if not heading.is_comment]:
            return self.aligned(heading._replace(names=heading.spelled)) or []
        return []

    def data_columns(self) -> list[int]:
        """The numeric columns, less those at the start that are named as an index."""
        names = self.names()
        start = len(list(itertools.takewhile(is_index, names))) if any(names) else 0
        return [column for column in self.numeric if column >= start] or self.numeric

    def cells(self, column: int) -> list[str]:
        """How a column is written, in rows from all over the file."""
        rows = (text.split(row.text, self.delimiter) for row in _sample(self.rows))
        return [row[column] for row in rows if column < len(row)]

    def is_integer(self, column: int) -> bool:
        """Whether a column is written as labels are: in digits alone."""
        return all(map(text.is_count, self.cells(column)))

    def _has_row_names(self) -> bool:
        return self.numeric[0] > 0 or self.rows[0].text.startswith('"')


def plain_name(name: str) -> str:
    """A column's name as a `Heading` holds it."""
    return _UNIT.sub("", name.lower())


def is_counting(values: Sequence[float] | np.ndarray) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..."""
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def read_table(content: bytes) -> Table:
    """The table in a file. A long one of plain numbers is never held as lines of text."""
    if excerpt := _excerpt(content):
        with contextlib.suppress(ValueError):  # The reading below mends it, or names the cause.
            table = find_table(*content_lines(text.decode(excerpt)))
            lines = io.TextIOWrapper(io.BytesIO(content), "utf-8-sig", "surrogateescape")
            above = table.rows[0].number - 1
            numbers = np.loadtxt(lines, delimiter=table.delimiter, comments=None, skiprows=above)
            if numbers.shape[1:] == (table.widths[-1],) and above < _EXCERPT_LINES // 2:
                return table._replace(numbers=numbers, content=content)
    return find_table(*content_lines(text.decode(content)))


def _excerpt(content: bytes) -> bytes:
    """The first lines of a long file, then lines from all over it. Nothing for a short file."""
    file = io.BytesIO(content)
    lines = list(itertools.islice(file, _EXCERPT_LINES))
    top = file.tell()
    if len(content) < 4 * top:
        return b""
    for place in np.linspace(top, len(content), _EXCERPT_LINES, endpoint=False, dtype=int):
        file.seek(content.rfind(b"\n", 0, place) + 1)
        lines.append(file.readline().rstrip(b"\n") + b"\n")
    return b"".join(lines)


def content_lines(content: str) -> tuple[list[Line], list[Line]]:
    """The lines that hold something, and apart from them the comments."""
    lines, comments = [], []
    for line in text.numbered(_unwrap_cells(content) if '"' in content else content):
        if line.text[0].isdigit() and "#" not in line.text:
            lines.append(line)
        elif mark := _COMMENT.match(line.text):
            comments.append(Line(line.number, line.text[mark.end() :]))
        elif not _FILLER.fullmatch(kept := _TRAILING_COMMENT.sub("", line.text)):
            lines.append(Line(line.number, kept))
    return lines, comments


def _unwrap_cells(content: str) -> str:
    """Put each quoted cell on one line, with blank lines after its row to keep the numbering."""
    content, count = _WRAPPED_CELL.subn(lambda cell: cell[0].replace("\n", "\0"), content)
    if not count:
        return content
    rows = (row.replace("\0", " ") + "\n" * row.count("\0") for row in content.split("\n"))
    return "\n".join(rows)


def find_table(lines: list[Line], comments: list[Line]) -> Table:
    """Work out the layout from a sample of lines, and check that every row keeps to it."""
    sample = _sample(lines)
    delimiter = _delimiter(sample)
    patterns = Counter(_numeric_columns(text.split(line.text, delimiter)) for line in sample)
    typical = max(patterns, key=lambda p: (patterns[p] * len(p), len(p)), default=())
    start = _first_row(lines, delimiter, typical)
    headings = [_heading(line, delimiter, False) for line in lines[:start]]
    headings += [_heading(c, delimiter, True) for c in comments if c.number < lines[start].number]
    rows = lines[start:]
    counts = [line for line in lines[:start] if text.is_count(line.text.rstrip(",; \t"))]
    if counts:
        rows = _counted_rows(int(counts[0].text.rstrip(",; \t")), rows)

    if text.split(rows[-1].text, delimiter)[0].lower() in TOTAL_NAMES:
        raise ValueError(f"line {rows[-1].number} sums up the rows above it; remove it")

    sampled = [text.split(line.text, delimiter) for line in _sample(rows)]
    numeric = sorted({*typical}.union(*map(_numeric_columns, sampled)))
    width = _common_width(rows, delimiter)
    widths = range(width, max(width, *map(len, sampled)) + 1)
    return Table(sorted(headings, reverse=True), rows, delimiter, numeric, widths)


def _sample(lines: list[Line]) -> list[Line]:
    """Lines from all over the file, fewer if they are long."""
    longest = max((len(line.text) for line in lines[-3:]), default=0)
    wanted = max(8, _SAMPLE_CELLS // (3 + longest // 4))
    return lines[:: -max(1, len(lines) // wanted)]


def _numeric_columns(cells: list[str]) -> tuple[int, ...]:
    return tuple(column for column, cell in enumerate(cells) if text.is_number(cell))


def _delimiter(sample: list[Line]) -> str | None:
    """The most deliberate mark that frees most numbers: blanks also find some in any label."""
    freed = {}
    for delimiter in _DELIMITERS:
        rows = [text.split(line.text, delimiter) for line in sample]
        clean = [row for row in rows if not any(map(_is_several_numbers, row))]
        counts = [len(_numeric_columns(row)) * (len(row) > 1 or not delimiter) for row in clean]
        freed[delimiter] = sum(counts)
        if delimiter == "\t":  # Tabs that only align columns leave uneven gaps.
            gapped = any("" in row[: max(_numeric_columns(row), default=0)] for row in rows)
            widths = {len(row) for row, count in zip(clean, counts, strict=True) if count > 1}
            if len(clean) < len(rows) or (gapped and len(widths) > 1):
                freed[delimiter] = 0
    return next(mark for mark in freed if freed[mark] >= 0.55 * max(freed.values()))


def _is_several_numbers(cell: str) -> bool:
    parts = re.split(r"[\s,;|]+", cell)
    return (
        len(parts) > 1
        and not text.is_number(cell)
        and all(map(text.is_number, filter(None, parts)))
    )


def _first_row(lines: list[Line], delimiter: str | None, typical: tuple[int, ...]) -> int:
    """Where the data starts. A damaged first row counts, so that it is not lost as a title."""
    above: list[list[str]] = []
    for line in lines if typical else []:
        cells = text.split(line.text, delimiter)
        if _is_row(cells, typical):
            while delimiter and above and len(above[-1]) == len(cells):
                if not (all(above[-1]) and _numeric_columns(above[-1])) or _is_header(above[-1]):
                    break
                above.pop()
            return len(above)
        above.append(cells)
    raise ValueError("the file holds no rows of numbers")


def _is_header(cells: list[str]) -> bool:
    """Whether these are the names that pandas or a spreadsheet gives to unnamed columns."""
    numbered = len(cells) > 2 and all(map(text.is_count, cells[1:]))
    return numbered and is_index(cells[0].lower()) and is_counting([*map(int, cells[1:])])


def _is_row(cells: list[str], typical: tuple[int, ...]) -> bool:
    found = len(_numeric_columns(cells))
    if _is_header(cells):
        return False
    if len(cells) <= typical[-1]:
        return found == len(cells) and not (found == 1 and text.is_count(cells[0]))
    chosen = [cells[column] for column in typical]
    if found == 1 and len(typical) > 1 and text.is_count(cells[0]) and not any(cells[1:]):
        return False  # A count of points, padded by a spreadsheet.
    if all(cell and text.is_missing(cell) for cell in chosen):
        return True
    present = len(_numeric_columns(chosen))
    damaged = all(text.is_missing(cell) or re.search(r"\d", cell) for cell in chosen)
    return 2 * present > len(typical) or (present > 0 and damaged)


def _heading(line: Line, delimiter: str | None, is_comment: bool) -> Heading:
    plain = plain_name(line.text)
    if declaration := _DECLARATION.match(plain):
        plain = plain[declaration.end() :]
    if delimiter is None or delimiter not in plain:  # Headers are often typed by hand.
        delimiter = next((mark for mark in ";,\t" if mark in plain.strip()), None)
    names = text.split(plain, delimiter)
    spelled = text.split(
        _DECLARATION.sub("", line.text, 1) if declaration else line.text, delimiter
    )
    spelled = spelled if len(spelled) == len(names) else names
    return Heading(line.number, names, is_comment, bool(declaration), spelled)


def _counted_rows(promised: int, lines: list[Line]) -> list[Line]:
    """The rows of a PTS file, in which each scan starts with its number of points."""
    rows: list[Line] = []
    for line in lines:
        if len(rows) >= promised and len(rows) and text.is_count(line.text):
            promised = len(rows) + int(line.text)
        else:
            rows.append(line)
    check_count(promised, len(rows), "points")
    return rows


def _common_width(rows: list[Line], delimiter: str | None) -> int:
    """The cells that every row must have. Only text and empty cells at the end may vary."""
    by_length = {len(row.text.split(delimiter)): row for row in reversed(rows)}
    cells = {row: text.split(row.text, delimiter) for row in sorted(by_length.values())}
    needs = {row: max(_numeric_columns(cells[row]), default=-1) + 1 for row in cells}
    longest = max(needs, key=lambda row: needs[row])
    for row in cells:
        if len(cells[row]) < needs[longest]:
            raise ValueError(
                f"line {row.number} has {len(cells[row])} values but line {longest.number} "
                f"has {needs[longest]}; is the file cut short?"
            )
    return needs[longest]
