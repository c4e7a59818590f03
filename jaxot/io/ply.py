"""The vertices of a PLY file, in ASCII or either byte order, among any other elements."""

import re
from typing import NamedTuple

import numpy as np

from jaxot.io import text
from jaxot.io.files import check_count
from jaxot.io.text import Line

_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_OLD_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES = _OLD_TYPES | {"float": "f4", "double": "f8"}
_TYPES |= {np.dtype(code).name: code for code in (*_TYPES.values(), "i8", "u8", "f2")}
_HEADER_END = re.compile(r"^[ \t]*end_header[ \t]*(?:\n|\Z)", re.M)
_BINARY_HEADER = re.compile(
    rb"(?>.*?[\r\n][ \t]*format\s+)binary.*?[\r\n][ \t]*end_header[ \t]*(?:\r\n|\n|\r|\Z)",
    re.I | re.S,
)


class _Property(NamedTuple):
    name: str
    dtype: np.dtype
    length_dtype: np.dtype | None  # For a list.


class _Element(NamedTuple):
    name: str
    size: int
    properties: list[_Property]

    @property
    def things(self) -> str:
        return "vertices" if self.name == "vertex" else f"{text.quote(self.name)} elements"


def read_ply(content: bytes) -> np.ndarray:
    """The x, y and any z of the vertices. ASCII digits are kept, whatever type is declared."""
    source, body = text.header_and_body(content, _BINARY_HEADER)
    end = _HEADER_END.search(source)
    header = source[: end.end()] if end else source
    if not header.lstrip().lower().startswith("ply"):
        raise ValueError("this is not a PLY file: it does not start with 'ply'")
    if end is None:
        raise ValueError("the PLY header has no 'end_header'; is the file cut short?")
    elements = _parse_header(text.numbered(header)[1:-1])
    vertex = next((element for element in elements if element.name == "vertex"), None)
    names = [p.name if p.length_dtype is None else "" for p in vertex.properties] if vertex else []
    if vertex is None or "x" not in names or "y" not in names:
        raise ValueError("the PLY header declares no vertices with x and y")
    axes = [names.index(axis) for axis in "xyz" if axis in names]
    if body is not None:
        return _read_binary(memoryview(body), elements, vertex, axes)
    return _read_ascii(source[end.end() :], header.count("\n") + 1, elements, vertex, axes)


def _parse_header(lines: list[Line]) -> list[_Element]:
    order: str | None = None
    elements: list[_Element] = []
    for line in lines:
        match line.text.lower().split():
            case ["format", name, *_] if name in _BYTE_ORDERS:
                order = _BYTE_ORDERS[name]
            case ["element", name, size] if order is not None:
                elements.append(_Element(name, text.count(size, f"the {name} count"), []))
            case ["property", kind, name] if elements and kind in _TYPES:
                dtype = np.dtype(f"{order}{_TYPES[kind]}")
                elements[-1].properties.append(_Property(name, dtype, None))
            case ["property", "list", length, kind, name] if (
                elements and kind in _TYPES and _TYPES.get(length, "f")[0] != "f"
            ):
                dtypes = (np.dtype(f"{order}{_TYPES[key]}") for key in (kind, length))
                elements[-1].properties.append(_Property(name, *dtypes))
            case ["format" | "element" | "property", *_]:
                raise ValueError(f"line {line.number}: {text.quote(line.text)} is not valid PLY")
    return [element for element in elements if element.properties]


def _read_ascii(
    body: str, first: int, elements: list[_Element], vertex: _Element, axes: list[int]
) -> np.ndarray:
    start = sum(element.size for element in elements[: elements.index(vertex)])
    rows = text.numbered(body, first=first, most=start + vertex.size)[start:]
    lines, width = list(filter(str.strip, body.split("\n"))), len(vertex.properties)
    if any(p.length_dtype for p in vertex.properties):
        rows = [_without_lists(row, vertex) for row in rows]
    promised = sum(element.size for element in elements)
    if len(lines) < promised:
        check_count(vertex.size, sum(len(row.text.split()) == width for row in rows), "vertices")
        check_count(promised, len(lines), "lines of vertices and other elements")
    if len(lines) > promised and all(map(text.is_number, lines[promised].split())):
        raise ValueError(f"the header promises {promised} lines but the file holds {len(lines)}")
    return text.numbers(rows, axes, width=width)


def _without_lists(line: Line, element: _Element) -> Line:
    """The line with only the length of each list, so that it has one cell a property."""
    cells = line.text.split()
    for index, item in enumerate(element.properties):
        if item.length_dtype and index < len(cells):
            length = text.count(cells[index], f"the length of a list on line {line.number}")
            del cells[index + 1 : index + 1 + length]
    return Line(line.number, " ".join(cells))


def _read_binary(
    body: memoryview, elements: list[_Element], vertex: _Element, axes: list[int]
) -> np.ndarray:
    columns = []
    for element in elements:
        starts, size = _locate(body, element, axes if element is vertex else [])
        for axis, start in zip(axes, starts, strict=False):
            columns.append(_gather(body, start, element.properties[axis].dtype))
        body = body[size:]
    return np.stack(columns, axis=1)


def _gather(body: memoryview, starts: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The values that start at these bytes."""
    at_every_byte: np.ndarray = np.ndarray(
        max(len(body) - dtype.itemsize + 1, 0), dtype, body, strides=(1,)
    )
    return at_every_byte[starts].astype(np.float64)


def _locate(body: memoryview, element: _Element, wanted: list[int]) -> tuple[list[np.ndarray], int]:
    """Where the wanted properties start in each record, and the bytes of the whole element."""
    if element.size == 0:
        return [np.zeros(0, int) for _ in wanted], 0
    *offsets, stride = _walk(body, element, 0)
    held = min(element.size, len(body) // stride)
    records = np.arange(held) * stride
    lengths = [
        _gather(body, records + offset, item.length_dtype)
        for offset, item in zip(offsets, element.properties, strict=True)
        if item.length_dtype
    ]
    if all(np.all(length == length[:1]) for length in lengths) and (
        held == element.size or not lengths
    ):
        check_count(element.size, held, element.things)
        return [records + offsets[index] for index in wanted], element.size * stride

    starts, position = [], 0
    for held in range(element.size):  # Lists of different lengths must be walked one by one.
        *offsets, position = _walk(body, element, position)
        if position > len(body):
            check_count(element.size, held, element.things)
        starts += [offsets[index] for index in wanted]
    return [np.array(starts[i :: len(wanted)]) for i in range(len(wanted))], position


def _walk(body: memoryview, element: _Element, position: int) -> list[int]:
    """Where each property of one record starts, then where the record ends."""
    offsets = [position]
    for _, dtype, length_dtype in element.properties:
        if length_dtype is None:
            position += dtype.itemsize
        else:
            field = body[position : position + length_dtype.itemsize]
            length = int.from_bytes(field, "big" if length_dtype.str[0] == ">" else "little")
            position += length_dtype.itemsize + length * dtype.itemsize
        offsets.append(min(position, len(body) + 1))
    return offsets
