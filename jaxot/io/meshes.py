"""The vertices of OBJ, OFF and STL meshes, in file order and whether or not a face uses them."""

import re

import numpy as np

from jaxot.io import text
from jaxot.io.files import check_count
from jaxot.io.text import Line

_OFF_KEYWORD = re.compile(r"\s*(?:ST)?C?N?OFF", re.I)
_STL_HEADER_BYTES = 84
_STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])


def read_obj(content: bytes) -> np.ndarray:
    """The `v` lines, of all objects."""
    lines = text.numbered(text.decode(content).replace("\\\n", " "), "#")
    points = text.numbers(_after_keyword(lines, "v"), range(3))
    faces = " ".join(line.text for line in _after_keyword(lines, "f"))
    highest = max(map(int, re.findall(r"(?<!\S)\d{1,18}", faces)), default=0)
    if highest > len(points):
        raise ValueError(f"a face uses vertex {highest} but the file holds {len(points)}")
    return points


def read_off(content: bytes) -> np.ndarray:
    """The vertices, without their colours and normals."""
    lines = text.numbered(text.decode(content), "#")
    keyword = _OFF_KEYWORD.match(lines[0].text) if lines else None
    if keyword is None:
        raise ValueError("this is not a 3-D OFF file: it does not start with 'OFF'")
    counts, rows = lines[0].text[keyword.end() :].split(), lines[1:]
    if not counts and rows:  # ModelNet has the counts on the keyword's line; others on the next.
        counts, rows = rows[0].text.split(), rows[1:]
    if len(counts) < 2:
        raise ValueError("the OFF header does not count its vertices and faces")
    vertices = text.count(counts[0], "the vertex count")
    check_count(vertices, len(rows), "vertices")
    check_count(vertices + text.count(counts[1], "the face count"), len(rows), "vertices and faces")
    return text.numbers(rows[:vertices], range(3))


def read_stl(content: bytes) -> np.ndarray:
    """The distinct corners of the triangles, in the order in which they first appear."""
    corners = _stl_corners(content) + 0.0  # Minus zero and zero are one corner.
    return corners[np.sort(np.unique(corners, axis=0, return_index=True)[1])]


def _stl_corners(content: bytes) -> np.ndarray:
    # Binary files may start with "solid" too, but their count of triangles has a zero byte.
    is_wide_text = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    if b"\0" in content[:_STL_HEADER_BYTES] and not is_wide_text:
        check_count(_STL_HEADER_BYTES, len(content), "bytes")
        size = int.from_bytes(content[80:_STL_HEADER_BYTES], "little")
        held = (len(content) - _STL_HEADER_BYTES) // _STL_TRIANGLE.itemsize
        check_count(size, held, "triangles")
        triangles = np.frombuffer(content, _STL_TRIANGLE, size, _STL_HEADER_BYTES)
        return triangles["corners"].reshape(-1, 3).astype(np.float64)
    lines = text.numbered(text.decode(content).lower())
    if not lines or not re.match(r"\s*end ?solid", lines[-1].text):
        raise ValueError("the STL text does not end with 'endsolid'; is the file cut short?")
    return text.numbers(_after_keyword(lines, "vertex"), range(3), width=3)


def _after_keyword(lines: list[Line], keyword: str) -> list[Line]:
    """The rest of each line that starts with the keyword."""
    parts = ((line.number, line.text.split(None, 1)) for line in lines)
    return [
        Line(number, "".join(rest) or "?") for number, (first, *rest) in parts if first == keyword
    ]
