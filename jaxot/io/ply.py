"""PLY files, in ASCII or either byte order, with any elements."""

import re
from typing import NamedTuple

import numpy as np

from jaxot.io import rows, text
from jaxot.io.cloud import (
    CORNER_NORMALS,
    CORNER_UV,
    CORNERS,
    Cloud,
    Column,
    Encoded,
    Lists,
    Native,
    as_declared,
    colour_bytes,
    distinctly_named,
    exactly,
    spans,
    word,
)
from jaxot.io.files import check_count
from jaxot.io.text import Line

_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_OLD_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES = _OLD_TYPES | {"float": "f4", "double": "f8"}
_TYPE_NAMES = {code: name for name, code in _TYPES.items()}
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


def read_ply(content: bytes, whole: bool) -> Cloud:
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
    names = ["" if p.length_dtype else p.name.lower() for p in vertex.properties] if vertex else []
    if vertex is None or "x" not in names or "y" not in names:
        raise ValueError("the PLY header declares no vertices with x and y")
    axes = [names.index(axis) for axis in "xyz" if axis in names]
    if body is not None:
        tables = _read_binary(memoryview(body), elements, None if whole else (vertex, axes))
        columns = tables[elements.index(vertex)]
        points = np.stack([np.asarray(columns[axis]) for axis in axes], axis=1, dtype=np.float64)
    else:
        source, first = source[end.end() :], header.count("\n") + 1
        points = _ascii_points(source, first, elements, vertex, axes)
        tables = _read_ascii(text.numbered(source, first=first), elements) if whole else []
    if not whole:
        return Cloud(points)

    found = {
        element.name: distinctly_named(
            [(element.properties[index].name, column) for index, column in table.items()]
        )
        for element, table in zip(elements, tables, strict=True)
        if element.size and element is not vertex
    }
    columns = tables[elements.index(vertex)]
    attributes = [(vertex.properties[i].name, columns[i]) for i in columns if i not in axes]
    faces = {re.sub("(?i)vertex_ind.*", CORNERS, k): v for k, v in found.get("face", {}).items()}
    if is_mesh := isinstance(faces.get(CORNERS), Lists):
        del found["face"]
    lost = ("the camera",) * bool(found.pop("camera", None))  # It would be left in the old place.
    textures = re.findall(r"(?im)^[ \t]*comment (TextureFile .*)", header)
    words = [*(f"the {name} elements" for name in found), *["the texture"] * bool(textures)]
    return Cloud(
        points,
        distinctly_named(attributes),
        faces if is_mesh else {},
        is_single=all(vertex.properties[axis].dtype.str[1:] == "f4" for axis in axes),
        native=Native("PLY", (textures, found), tuple(words)),
        lost=lost,
    )


def encode_ply(cloud: Cloud, note: str) -> Encoded:
    """Binary, unless lists differ in size: some readers take only text then."""
    comments, others = cloud.own("PLY") or ([], {})
    attributes, faces = cloud.attributes, cloud.faces
    if not cloud.own("PLY"):  # As other programs expect them.
        attributes = {**attributes, **colour_bytes(attributes)}
        faces = {name: column for name, column in faces.items() if name != CORNER_NORMALS}
        if isinstance(uv := faces.get(CORNER_UV), Lists):
            faces[CORNER_UV] = Lists(uv.sizes, uv.values.astype(np.float32))
        faces |= colour_bytes(faces)
    axes = dict(zip("xyz", cloud.coordinates().T, strict=True))
    elements = {"vertex": axes | attributes, "face": faces, **others}
    elements = {name: held for name, table in elements.items() if (held := _storable(table))}
    is_binary = all(
        column.is_even
        for table in elements.values()
        for column in table.values()
        if isinstance(column, Lists)
    )
    header = ["ply", f"format {'binary_little_endian' if is_binary else 'ascii'} 1.0"]
    header += [f"comment {comment}" for comment in (note, *comments) if comment]
    body = []
    for name, table in elements.items():
        columns = list(table.values())
        header.append(f"element {name} {len(columns[0])}")
        header += [f"property {_declared(column)} {word(key)}" for key, column in table.items()]
        body.append(_records(columns) if is_binary else rows.as_text(columns))
    content = b"".join([rows.lines([*header, "end_header"]), *body])
    return Encoded(content, elements["vertex"], elements.get("face", ()))


def _storable(table: dict[str, Column]) -> dict[str, Column]:
    """The columns that one of PLY's own types holds, in that type."""
    held: dict[str, Column] = {}
    for name, column in table.items():
        values = column.values if isinstance(column, Lists) else column
        if values.dtype != object and values.dtype.str[1:] not in _TYPE_NAMES:
            values = exactly(values, np.int32, np.uint32, np.float64)
        if values.dtype.str[1:] in _TYPE_NAMES:
            held[name] = Lists(column.sizes, values) if isinstance(column, Lists) else values
    return held


def _declared(column: Column) -> str:
    if isinstance(column, Lists):
        return f"list {_declared(_lengths(column))} {_declared(column.values)}"
    return _TYPE_NAMES[column.dtype.str[1:]]


def _lengths(lists: Lists) -> np.ndarray:
    return exactly(lists.sizes, np.uint8, np.int32)


def _records(columns: list[Column]) -> bytes:
    parts = ([_lengths(c), c.matrix()] if isinstance(c, Lists) else [c] for c in columns)
    return rows.as_binary([field for part in parts for field in part])


def _parse_header(lines: list[Line]) -> list[_Element]:
    order: str | None = None
    elements: list[_Element] = []
    for line in lines:
        spelled = line.text.split()[-1]
        match line.text.lower().split():
            case ["format", name, *_] if name in _BYTE_ORDERS:
                order = _BYTE_ORDERS[name]
            case ["element", name, size] if order is not None:
                elements.append(_Element(name, text.count(size, f"the {name} count"), []))
            case ["property", kind, _] if elements and kind in _TYPES:
                dtype = np.dtype(f"{order}{_TYPES[kind]}")
                elements[-1].properties.append(_Property(spelled, dtype, None))
            case ["property", "list", length, kind, _] if (
                elements and kind in _TYPES and _TYPES.get(length, "f")[0] != "f"
            ):
                dtypes = (np.dtype(f"{order}{_TYPES[key]}") for key in (kind, length))
                elements[-1].properties.append(_Property(spelled, *dtypes))
            case ["format" | "element" | "property", *_]:
                raise ValueError(f"line {line.number}: {text.quote(line.text)} is not valid PLY")
    return [element for element in elements if element.properties]


def _ascii_points(
    body: str, first: int, elements: list[_Element], vertex: _Element, axes: list[int]
) -> np.ndarray:
    start = sum(element.size for element in elements[: elements.index(vertex)])
    vertices = text.numbered(body, first=first, most=start + vertex.size)[start:]
    lines, width = list(filter(str.strip, body.split("\n"))), len(vertex.properties)
    if any(p.length_dtype for p in vertex.properties):
        vertices = [_without_lists(line, vertex) for line in vertices]
    promised = sum(element.size for element in elements)
    if len(lines) < promised:
        check_count(vertex.size, sum(len(v.text.split()) == width for v in vertices), "vertices")
        check_count(promised, len(lines), "lines of vertices and other elements")
    if len(lines) > promised and all(map(text.is_number, lines[promised].split())):
        raise ValueError(f"the header promises {promised} lines but the file holds {len(lines)}")
    return text.numbers(vertices, axes, width=width)


def _without_lists(line: Line, element: _Element) -> Line:
    """The line with only the length of each list, so that it has one cell a property."""
    cells = line.text.split()
    for index, item in enumerate(element.properties):
        if item.length_dtype and index < len(cells):
            length = text.count(cells[index], f"the length of a list on line {line.number}")
            del cells[index + 1 : index + 1 + length]
    return Line(line.number, " ".join(cells))


def _read_ascii(lines: list[Line], elements: list[_Element]) -> list[dict[int, Column]]:
    """Each element's columns, by the number of their property."""
    tables = []
    for element in elements:
        own, lines = lines[: element.size], lines[element.size :]
        values, places, ends = text.ragged_numbers(own)
        table: dict[int, Column] = {}
        for index, (_, dtype, length_dtype) in enumerate(element.properties):
            if length_dtype is None:
                text.check_lines(places < ends, own)
                table[index], places = as_declared(values[places], dtype), places + 1
            else:
                sizes = text.list_sizes(values, places, ends, own)
                table[index] = Lists(sizes, as_declared(values[spans(places + 1, sizes)], dtype))
                places = places + 1 + sizes
        tables.append(table)
    return tables


def _read_binary(
    body: memoryview, elements: list[_Element], only: tuple[_Element, list[int]] | None
) -> list[dict[int, Column]]:
    """The same, or `only` some columns of one element."""
    tables = []
    for element in elements:
        every = list(range(len(element.properties)))
        wanted = every if only is None else only[1] if element is only[0] else []
        starts, size = _locate(body, element, wanted)
        places = zip(wanted, starts, strict=True)
        tables.append({i: _column(body, start, element.properties[i]) for i, start in places})
        body = body[size:]
    return tables


def _column(body: memoryview, starts: np.ndarray, item: _Property) -> Column:
    if item.length_dtype is None:
        return _gather(body, starts, item.dtype)
    sizes = _gather(body, starts, np.dtype(item.length_dtype.str.replace("i", "u"))).astype(int)
    places = spans(starts + item.length_dtype.itemsize, sizes, item.dtype.itemsize)
    return Lists(sizes, _gather(body, places, item.dtype))


def _gather(body: memoryview, starts: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The values that start at these bytes."""
    at_every_byte: np.ndarray = np.ndarray(
        max(len(body) - dtype.itemsize + 1, 0), dtype, body, strides=(1,)
    )
    return at_every_byte[starts].astype(dtype.newbyteorder("="))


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
