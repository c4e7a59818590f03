"""The vertices of OBJ, OFF, STL, VTK and TetGen meshes, in file order, used by a face or not."""

import re

import numpy as np

from jaxot.io import text
from jaxot.io.files import check_count, check_entries
from jaxot.io.text import Line

_OFF_KEYWORD = re.compile(r"\s*(?:ST)?C?N?OFF", re.I)
_STL_HEADER_BYTES = 84
_STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_VTK_TYPES = {"float": ">f4", "double": ">f8", "int": ">i4"}
_VTK_POINTS = re.compile(r"^[ \t]*POINTS\s+(\d{1,18})\s+(float|double|int)\b", re.I | re.M)
_VTK_BINARY_HEADER = re.compile(rb"(?:.*\n){2}\s*BINARY\s(?:.*\n)*?POINTS .*\n", re.I)


def read_obj(content: bytes) -> np.ndarray:
    """The `v` lines, of all objects."""
    # A backslash before a new statement ends a comment or a Windows path, and continues nothing.
    lines = text.numbered(re.sub(r"\\\n(?![ \t]*[a-z])", " ", text.decode(content)), "#")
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


def read_vtk(content: bytes) -> np.ndarray:
    """The POINTS of a legacy VTK file, as text or binary."""
    source, body = text.header_and_body(content, _VTK_BINARY_HEADER)
    section = _VTK_POINTS.search(source)
    if section is None:
        raise ValueError("this VTK file has no POINTS of type float, double or int")
    size = int(section[1])
    if body is None:
        rest = re.split(
            r"\n[ \t]*(?!nan|inf)[a-z]", source[section.end() :], maxsplit=1, flags=re.I
        )
        values = text.all_numbers(
            text.numbered(rest[0], first=source.count("\n", 0, section.end()) + 1)
        )
    else:
        dtype = np.dtype(_VTK_TYPES[section[2].lower()])
        values = np.frombuffer(body, dtype, min(3 * size, len(body) // dtype.itemsize))
    check_entries(3 * size, len(values), "VTK coordinates")
    return values.astype(np.float64).reshape(size, 3)


def read_node(content: bytes) -> np.ndarray:
    """The nodes of TetGen or Triangle, without their numbers, attributes and markers."""
    lines = text.numbered(text.decode(content), "#")
    sizes = [text.count(cell, "a TetGen size") for line in lines[:1] for cell in line.text.split()]
    if len(sizes) < 2 or sizes[1] not in (2, 3):
        raise ValueError("the TetGen header does not give the number of nodes, then 2 or 3")
    check_entries(sizes[0], len(lines) - 1, "TetGen nodes")
    return text.numbers(lines[1:], range(1, 1 + sizes[1]))


def _stl_corners(content: bytes) -> np.ndarray:
    # Binary files may start with "solid" too, but their count of triangles has a zero byte.
    # Text in UTF-16 has zeros as well, and is known by its last line.
    ends_as_text = re.search(rb"(?i)end ?solid", content[-1024:].replace(b"\0", b""))
    if b"\0" in content[:_STL_HEADER_BYTES] and not ends_as_text:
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
