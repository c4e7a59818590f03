"""The points of a PCD file: ASCII, binary or compressed."""

import io
import itertools
import re
import struct

import numpy as np

from jaxot.io import text
from jaxot.io.extras import require
from jaxot.io.files import check_count, check_entries, check_size

_DATA_LINE = re.compile(r"^[ \t]*DATA[ \t]+(\w+)[ \t]*(?:\n|\Z)", re.I | re.M)
_BINARY_HEADER = re.compile(
    rb"(?>.*?[\r\n][ \t]*DATA[ \t]+)binary\w*[ \t]*(?:\r\n|\n|\r|\Z)", re.I | re.S
)
_TYPES = {"f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"}


def read_pcd(content: bytes) -> np.ndarray:
    """The x, y and any z of the points, NaN where the sensor saw nothing."""
    source, body = text.header_and_body(content, _BINARY_HEADER)
    data = _DATA_LINE.search(source)
    if data is None:
        raise ValueError("the PCD header has no DATA line; is the file cut short?")
    header_text = source[: data.end()]
    entries = (line.text.lower().split() for line in text.numbered(header_text, "#"))
    header = {key: values for key, *values in entries if values}
    fields = header.get("fields", header.get("columns", []))
    if "x" not in fields or "y" not in fields:
        raise ValueError("the PCD header has no fields x and y")
    axes = [fields.index(axis) for axis in "xyz" if axis in fields]
    counts = [text.count(cell, "COUNT") for cell in header.get("count", ["1"] * len(fields))]
    if len(counts) != len(fields) or any(counts[axis] != 1 for axis in axes):
        raise ValueError("COUNT must have one entry a field, and 1 for the coordinates")
    size, encoding = _size(header), data[1].lower()

    if encoding == "ascii":
        lines = text.numbered(source[data.end() :], "#", first=header_text.count("\n") + 1)
        check_entries(size, len(lines), "points")
        points = text.numbers(lines, [sum(counts[:axis]) for axis in axes], width=sum(counts))
    elif body is not None and encoding in ("binary", "binary_compressed"):
        points = _read_binary(body, header, counts, axes, size, encoding != "binary")
    else:
        raise ValueError(f"DATA {encoding} is not ascii, binary or binary_compressed")
    return np.where(np.isinf(points), np.nan, points)  # Depth cameras mark "out of range" so.


def _size(header: dict[str, list[str]]) -> int:
    if "points" in header:
        return text.count(header["points"][0], "POINTS")
    width, height = header.get("width", [""])[0], header.get("height", ["1"])[0]
    return text.count(width, "WIDTH") * text.count(height, "HEIGHT")


def _read_binary(
    body: bytes,
    header: dict[str, list[str]],
    counts: list[int],
    axes: list[int],
    size: int,
    is_compressed: bool,
) -> np.ndarray:
    pairs = itertools.zip_longest(header.get("type", []), header.get("size", []), fillvalue="?")
    types = [kind + width for kind, width in pairs]
    if len(types) != len(counts) or not _TYPES.issuperset(types):
        raise ValueError("TYPE and SIZE must give each field a type of number")
    widths = [int(kind[1]) * count for kind, count in zip(types, counts, strict=True)]
    *offsets, stride = itertools.accumulate(widths, initial=0)
    if size == 0:
        return np.empty((0, len(axes)))
    if is_compressed:  # Stored field by field, not point by point.
        body = _decompress(body, size, stride)
        layout = [(offsets[axis] * size, widths[axis]) for axis in axes]
    else:
        check_count(size, len(body) // stride, "points")
        layout = [(offsets[axis], stride) for axis in axes]
    columns: list[np.ndarray] = [
        np.ndarray(size, "<" + types[axis], body, offset, (step,))
        for axis, (offset, step) in zip(axes, layout, strict=True)
    ]
    return np.stack(columns, axis=1, dtype=np.float64)


def _decompress(body: bytes, size: int, stride: int) -> bytes:
    """Have pypcd4 unpack the data as a cloud of single bytes, as it rejects many real headers."""
    packed, unpacked = struct.unpack("<II", body[:8].ljust(8, b"\0"))
    check_count(packed + 8, len(body), "bytes of compressed data")
    check_count(size, unpacked // stride, "points")
    check_size(unpacked)
    if unpacked != size * stride:
        raise ValueError(f"the compressed data is {unpacked} bytes, not {size} points of {stride}")
    pypcd4 = require("pypcd4", "reading compressed PCD")
    header = (
        f"FIELDS byte\nSIZE 1\nTYPE U\nCOUNT 1\nWIDTH {unpacked}\nPOINTS {unpacked}\n"
        "DATA binary_compressed\n"
    )
    try:
        return pypcd4.PointCloud.from_fileobj(io.BytesIO(header.encode() + body)).pc_data.tobytes()
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError("the compressed data is damaged") from error
