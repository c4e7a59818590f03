"""PCD files: ASCII, binary or compressed."""

import io
import itertools
import re
import struct

import numpy as np

from jaxot.io import rows, text
from jaxot.io.cloud import (
    NORMAL,
    RGBA,
    Cloud,
    Column,
    Encoded,
    Lists,
    Native,
    as_declared,
    colour_bytes,
    distinctly_named,
    named,
    unpacked,
    word,
)
from jaxot.io.extras import require
from jaxot.io.files import check_count, check_entries, check_size

_DATA_LINE = re.compile(r"^[ \t]*DATA[ \t]+(\w+)[ \t]*(?:\n|\Z)", re.I | re.M)
_BINARY_HEADER = re.compile(
    rb"(?>.*?[\r\n][ \t]*DATA[ \t]+)binary\w*[ \t]*(?:\r\n|\n|\r|\Z)", re.I | re.S
)
_TYPES = {"f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"}
_PACKED = ("blue", "green", "red", "alpha")  # The bytes of the fields rgb and rgba.
_PCL_NAMES = {name: f"normal_{name[1]}" for name in NORMAL}
_ORIGIN = ["0", "0", "0", "1", "0", "0", "0"]


def read_pcd(content: bytes, whole: bool) -> Cloud:
    """The x, y and any z of the points, NaN where the sensor saw nothing."""
    source, body = text.header_and_body(content, _BINARY_HEADER)
    data = _DATA_LINE.search(source)
    if data is None:
        raise ValueError("the PCD header has no DATA line; is the file cut short?")
    header_text = source[: data.end()]
    entries = (line.text.split() for line in text.numbered(header_text, "#"))
    header = {key.lower(): values for key, *values in entries if values}
    names = header.get("fields", header.get("columns", []))
    fields = [name.lower() for name in names]
    if "x" not in fields or "y" not in fields:
        raise ValueError("the PCD header has no fields x and y")
    axes = [fields.index(axis) for axis in "xyz" if axis in fields]
    counts = [text.count(cell, "COUNT") for cell in header.get("count", ["1"] * len(fields))]
    if len(counts) != len(fields) or any(counts[axis] != 1 for axis in axes):
        raise ValueError("COUNT must have one entry a field, and 1 for the coordinates")
    size, encoding = _size(header), data[1].lower()
    # PCL pads its records with fields named by an underscore.
    others = [i for i, name in enumerate(fields) if i not in axes and name != "_" and counts[i]]
    wanted = axes + others if whole and size else axes
    pairs = itertools.zip_longest(header.get("type", []), header.get("size", []), fillvalue="?")
    types = [kind.lower() + width for kind, width in pairs]
    is_typed = len(types) == len(counts) and _TYPES.issuperset(types)

    if encoding == "ascii":
        lines = text.numbered(source[data.end() :], "#", first=header_text.count("\n") + 1)
        check_entries(size, len(lines), "points")
        types = types if is_typed else ["f8"] * len(counts)
        blocks = _read_ascii(lines, counts, wanted)
        for place, field in list(enumerate(wanted))[len(axes) :]:
            # A packed colour is written as its integer, or as the float with the same bits.
            is_integer = fields[field] in ("rgb", "rgba") and np.all(blocks[place] % 1 == 0)
            blocks[place] = as_declared(
                blocks[place], np.dtype("u4" if is_integer else types[field])
            )
    elif body is None or encoding not in ("binary", "binary_compressed"):
        raise ValueError(f"DATA {encoding} is not ascii, binary or binary_compressed")
    elif not is_typed:
        raise ValueError("TYPE and SIZE must give each field a type of number")
    else:
        blocks = _read_binary(body, types, counts, wanted, size, encoding != "binary")
    points = np.hstack(blocks[: len(axes)], dtype=np.float64)
    points[np.isinf(points)] = np.nan  # Depth cameras mark "out of range" so.
    attributes = [
        attribute
        for field, block in zip(others, blocks[len(axes) :], strict=False)
        for attribute in _attributes(names[field], block).items()
    ]
    height = int(h) if text.is_count(h := header.get("height", ["1"])[0]) else 1
    height = height if height and size % height == 0 else 1
    viewpoint = [re.sub(r"\.0*$", "", cell) for cell in header.get("viewpoint", _ORIGIN)]
    return Cloud(
        points,
        distinctly_named(attributes),
        is_single=all(types[axis] == "f4" for axis in axes),
        native=Native("PCD", height, ("the grid of rows and columns",) * (1 < height < size)),
        lost=("the viewpoint",) * (viewpoint != _ORIGIN),
    )


def encode_pcd(cloud: Cloud, note: str) -> Encoded:
    """Binary for float32 coordinates. Others go as text, since many readers assume float32."""
    points, colours = cloud.coordinates(), colour_bytes(cloud.attributes)
    is_binary, n = points.dtype == np.float32, len(points)
    fields = dict(zip("xyz", points.T[:, :, None], strict=True))
    held = list(colours)
    if colours:
        packed = np.stack([colours.get(name, np.zeros(n, np.uint8)) for name in _PACKED], axis=1)
        is_float = is_binary and "alpha" not in colours  # As PCL declares these two fields.
        fields["rgba" if "alpha" in colours else "rgb"] = packed.view("<f4" if is_float else "<u4")
    for name, column in cloud.attributes.items():
        field = _PCL_NAMES.get(name, word(name))
        if name in colours or field in fields or (isinstance(column, Lists) and not column.is_even):
            continue
        block = column.matrix() if isinstance(column, Lists) else column[:, None]
        if block.dtype.str[1:] in _TYPES and block.size:
            fields[field] = block.astype(np.float32) if name in NORMAL else block
            held.append(name)
    blocks = list(fields.values())
    height = cloud.own("PCD") if cloud.own("PCD") and cloud.native.words else 1
    header: dict[str, list] = {
        "VERSION": [0.7],
        "FIELDS": list(fields),
        "SIZE": [block.itemsize for block in blocks],
        "TYPE": [block.dtype.kind.upper() for block in blocks],
        "COUNT": [block.shape[1] for block in blocks],
        "WIDTH": [n // height],
        "HEIGHT": [height],
        "VIEWPOINT": _ORIGIN,
        "POINTS": [n],
        "DATA": ["binary" if is_binary else "ascii"],
    }
    lines = [" ".join(map(str, [key, *values])) for key, values in header.items()]
    columns = [column for block in blocks for column in block.T]
    body = rows.as_binary(columns) if is_binary else rows.as_text(columns)
    return Encoded(rows.lines([f"# {note}"] * bool(note) + lines) + body, held)


def _attributes(name: str, block: np.ndarray) -> dict[str, Column]:
    """A field as one column, or as the channels of its colour."""
    if name.lower() not in ("rgb", "rgba") or (block.shape[1], block.itemsize) != (1, 4):
        return unpacked(name, block)
    channels = named(_PACKED, np.ascontiguousarray(block).view(np.uint8))
    return {channel: channels[channel] for channel in RGBA[: len(name)]}


def _size(header: dict[str, list[str]]) -> int:
    if "points" in header:
        return text.count(header["points"][0], "POINTS")
    width, height = header.get("width", [""])[0], header.get("height", ["1"])[0]
    return text.count(width, "WIDTH") * text.count(height, "HEIGHT")


def _read_ascii(lines: list[text.Line], counts: list[int], wanted: list[int]) -> list[np.ndarray]:
    *starts, width = itertools.accumulate(counts, initial=0)
    text.numbers(lines[:1], [0], width=width)  # Before a false COUNT can claim memory.
    columns = [starts[field] + i for field in wanted for i in range(counts[field])]
    ends = np.cumsum([counts[field] for field in wanted])
    return np.split(text.numbers(lines, columns, width=width), ends[:-1], axis=1)


def _read_binary(
    body: bytes,
    types: list[str],
    counts: list[int],
    wanted: list[int],
    size: int,
    is_compressed: bool,
) -> list[np.ndarray]:
    widths = [int(kind[1]) * count for kind, count in zip(types, counts, strict=True)]
    *offsets, stride = itertools.accumulate(widths, initial=0)
    if size == 0:
        return [np.empty((0, 1)) for _ in wanted]
    if is_compressed:  # Stored field by field, not point by point.
        body = _decompress(body, size, stride)
        layout = [(offsets[field] * size, widths[field]) for field in wanted]
    else:
        check_count(size, len(body) // stride, "points")
        layout = [(offsets[field], stride) for field in wanted]
    return [
        np.ndarray((size, counts[i]), "<" + types[i], body, offset, (step, int(types[i][1])))
        for i, (offset, step) in zip(wanted, layout, strict=True)
    ]


def _decompress(body: bytes, size: int, stride: int) -> bytes:
    """Have pypcd4 unpack the data as a cloud of single bytes, as it rejects many real headers."""
    packed, plain = struct.unpack("<II", body[:8].ljust(8, b"\0"))
    check_count(packed + 8, len(body), "bytes of compressed data")
    check_count(size, plain // stride, "points")
    check_size(plain)
    if plain != size * stride:
        raise ValueError(f"the compressed data is {plain} bytes, not {size} points of {stride}")
    pypcd4 = require("pypcd4", "reading compressed PCD")
    header = (
        f"FIELDS byte\nSIZE 1\nTYPE U\nCOUNT 1\nWIDTH {plain}\nPOINTS {plain}\n"
        "DATA binary_compressed\n"
    )
    try:
        return pypcd4.PointCloud.from_fileobj(io.BytesIO(header.encode() + body)).pc_data.tobytes()
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError("the compressed data is damaged") from error
