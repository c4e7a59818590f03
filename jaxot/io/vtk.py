"""Legacy VTK, as text or binary: the points, with their polygons and their data."""

import re

import numpy as np

from jaxot.io import text
from jaxot.io.cloud import (
    CORNERS,
    Cloud,
    Column,
    Lists,
    as_declared,
    distinctly_named,
    named,
    spans,
    unpacked,
)
from jaxot.io.files import check_count, check_entries

_TYPES = {"float": "f4", "double": "f8", "vtkidtype": "i4"}
_TYPES |= {
    name: code
    for word, size in {"char": 1, "short": 2, "int": 4, "long": 8}.items()
    for prefix, code in (("", f"i{size}"), ("unsigned_", f"u{size}"))
    for name in (prefix + word, f"vtktype{np.dtype(code).name}")
}
_POINTS = re.compile(rb"^[ \t]*POINTS\s+(\d{1,18})\s+(float|double|int)\b", re.I | re.M)
_BINARY_HEADER = re.compile(rb"(?:.*\n){2}\s*BINARY\s(?:.*\n)*?POINTS .*\n", re.I)
_HEADING = re.compile(rb"\s*(?:METADATA\s*?\n(?:.*\S.*\n)*\s*)?(.*)\n?")
_NEXT_HEADING = re.compile(rb"^[ \t]*(?!(?:nan|inf|infinity)\b)[a-z_]|\Z", re.I | re.M)
_POLYGON_TYPES = (5, 7, 9)  # Of cells: triangles, polygons and quadrilaterals.


class _Reader:
    """A place in a file in which a line of words stands before each array."""

    def __init__(self, content: bytes, place: int, is_binary: bool) -> None:
        self.content, self.place, self.is_binary = content, place, is_binary

    def heading(self) -> list[str]:
        """The next line's words, or none at the end."""
        line = _HEADING.match(self.content, self.place)
        assert line
        self.place = line.end()
        return line[1].decode(errors="replace").split()

    def is_at(self, keyword: bytes) -> bool:
        return self.content[self.place : self.place + 80].lstrip().upper().startswith(keyword)

    def array(self, size: int, kind: str, things: str = "VTK values") -> np.ndarray:
        """The next values. Text keeps its digits, whatever type is declared."""
        start, dtype = self.place, np.dtype(">" + _TYPES[kind.lower()])
        if self.is_binary:
            check_count(size, (len(self.content) - start) // dtype.itemsize, things)
            self.place += size * dtype.itemsize
            return np.frombuffer(self.content, dtype, size, start).astype(dtype.str[1:])
        self.place = next(_NEXT_HEADING.finditer(self.content, start)).start()
        source = self.content[start : self.place].decode(errors="replace")
        first = self.content.count(b"\n", 0, start) + 1
        values = text.all_numbers(text.numbered(source, first=first))
        check_entries(size, len(values), things)
        return values if dtype.kind == "f" else as_declared(values, dtype.newbyteorder("="))


def read_vtk(content: bytes, whole: bool) -> Cloud:
    """The POINTS, the cells that are polygons, and the data of both."""
    header = _BINARY_HEADER.match(content)
    content = content if header else text.decode(content).encode(errors="replace")
    section = _POINTS.search(content)
    if section is None:
        raise ValueError("this VTK file has no POINTS of type float, double or int")
    reader, kind = _Reader(content, (header or section).end(), bool(header)), section[2].decode()
    points = reader.array(3 * int(section[1]), kind, "VTK coordinates").reshape(-1, 3)
    attributes, faces, lost = _rest(reader, len(points)) if whole else ({}, {}, ())
    is_single = kind.lower() == "float"
    return Cloud(points.astype(np.float64), attributes, faces, is_single=is_single, lost=lost)


def _rest(
    reader: _Reader, size: int
) -> tuple[dict[str, Column], dict[str, Column], tuple[str, ...]]:
    """The points' attributes, the faces, and words for what is neither."""
    cells: dict[str, Lists] = {}
    data: dict[str, list[tuple[str, Column]]] = {"POINT_DATA": [], "CELL_DATA": []}
    current, count, lost = data["POINT_DATA"], size, []
    while words := reader.heading():
        match [keyword := words[0].upper(), *words[1:]]:
            case ["POLYGONS" | "CELLS" | "VERTICES" | "LINES" | "TRIANGLE_STRIPS", first, second]:
                cells[keyword] = _cells(reader, *(text.count(n, keyword) for n in (first, second)))
            case ["CELL_TYPES", number]:
                types = reader.array(text.count(number, keyword), "int")
                if np.isin(types, _POLYGON_TYPES).all() and "CELLS" in cells:
                    cells["POLYGONS"] = cells.pop("CELLS")
            case ["POINT_DATA" | "CELL_DATA", number]:
                current, count = data[keyword], text.count(number, keyword)
            case ["FIELD", _, _]:
                pass
            case _ if (columns := _data(reader, words, count)) is not None:
                current += columns.items()
            case _:
                lost.append(f"all from {text.quote(' '.join(words))} on")
                break
    polygons = cells.pop("POLYGONS", None)
    faces: dict[str, Column] = {CORNERS: polygons} if polygons else {}
    lost += [f"the {name.lower()}" for name in cells if name != "VERTICES"]
    if faces and not cells:
        faces = distinctly_named([*faces.items(), *data["CELL_DATA"]])
    elif data["CELL_DATA"]:
        lost.append("the cells' data")
    attributes = distinctly_named(data["POINT_DATA"])
    return attributes, faces, tuple(lost)


def _cells(reader: _Reader, count: int, size: int) -> Lists:
    """Each cell's size and then its points or, from version 5, their offsets and then all."""
    if reader.is_at(b"OFFSETS"):
        offsets = reader.array(count, reader.heading()[-1])
        return Lists(np.diff(offsets).astype(int), reader.array(size, reader.heading()[-1]))
    values, starts = reader.array(size, "int"), [0]
    while starts[-1] < size:
        starts.append(starts[-1] + 1 + max(int(values[starts[-1]]), 0))
    check_entries(size, starts[-1], "values of cells")
    sizes = np.diff(starts) - 1
    return Lists(sizes, values[spans(np.array(starts[:-1], int) + 1, sizes)])


def _data(reader: _Reader, words: list[str], count: int) -> dict[str, Column] | None:
    """The columns of the array under this heading, or None if it is of no kind that is read."""
    match [words[0].upper(), *words[1:]]:
        case ["SCALARS", name, kind, *rest]:
            width = "".join(rest[:1]) or "1"
            if reader.is_at(b"LOOKUP_TABLE"):
                reader.heading()
        case ["NORMALS" | "VECTORS" as keyword, name, kind]:
            name, width = keyword if keyword == "NORMALS" else name, "3"
        case ["COLOR_SCALARS", _, width]:
            name, kind = "colours", "unsigned_char" if reader.is_binary else "float"
        case ["TEXTURE_COORDINATES", name, width, kind]:
            pass
        case [_, width, rows, kind] if rows == str(count):  # An array of a FIELD.
            name = words[0]
        case _:
            return None
    if kind.lower() not in _TYPES:
        return None
    columns = text.count(width, f"the width of {name}")
    values = reader.array(count * columns, kind).reshape(count, columns)
    is_uv = words[0].upper() == "TEXTURE_COORDINATES"
    return named("stw", values) if is_uv else unpacked(name, values)
