"""STL, in ASCII or binary: triangles that each repeat their corners."""

import re

import numpy as np

from jaxot.io import rows, text
from jaxot.io.cloud import CORNERS, Cloud, Column, Encoded, Lists, fits_single, numbers, spans
from jaxot.io.files import check_count

_HEADER_BYTES = 84
_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_COLOUR = "stl_colour"  # Programs disagree on what its 16 bits mean.
_FACET = "facet normal {} {} {}\nouter loop\n" + 3 * "vertex {} {} {}\n" + "endloop\nendfacet"


def read_stl(content: bytes, whole: bool) -> Cloud:
    """The distinct corners of the triangles, in the order in which they first appear."""
    triangles = _binary_triangles(content)
    corners = _ascii_corners(content) if triangles is None else triangles["corners"]
    corners = corners.reshape(-1, 3).astype(np.float64) + 0.0  # Minus zero and zero are one.
    _, first, inverse = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    points = corners[np.sort(first)]
    if not whole:
        return Cloud(points)
    if len(corners) % 3:
        raise ValueError(f"{len(corners)} corners do not make triangles")
    places = np.argsort(np.argsort(first))[inverse].astype(np.int32)
    faces: dict[str, Column] = {CORNERS: Lists.of(places.reshape(-1, 3))}
    if triangles is not None and triangles["colour"].any():
        faces[_COLOUR] = triangles["colour"]
    return Cloud(points, faces=faces, is_single=triangles is not None)


def encode_stl(cloud: Cloud) -> Encoded:
    """Binary, unless its float32 is too coarse. A polygon becomes a fan of triangles."""
    faces = cloud.corners
    counts = np.maximum(faces.sizes - 2, 0)
    second = spans(faces.starts + 1, counts)
    used = faces.values[np.stack([np.repeat(faces.starts, counts), second, second + 1], axis=1)]
    corners = cloud.points[used.astype(int)]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
    unused = len(cloud.points) - len(np.unique(used))
    lost = (f"{unused} points that no face uses",) * bool(unused)
    if not fits_single(cloud.points):
        facets = (_FACET.format(*row) for row in np.c_[normals, corners.reshape(-1, 9)].tolist())
        return Encoded(rows.lines(["solid jaxot", *facets, "endsolid jaxot"]), (), [CORNERS], lost)
    colours = np.repeat(numbers(cloud.faces).get(_COLOUR, np.zeros(len(counts))), counts)
    triangles = np.rec.fromarrays([normals, corners, colours], _TRIANGLE)
    header = b"jaxot".ljust(80, b"\0") + len(triangles).to_bytes(4, "little")
    return Encoded(header + triangles.tobytes(), (), [CORNERS, _COLOUR], lost)


def _binary_triangles(content: bytes) -> np.ndarray | None:
    # Binary files may start with "solid" too, but their count of triangles has a zero byte.
    # Text in UTF-16 has zeros as well, and is known by its last line.
    ends_as_text = re.search(rb"(?i)end ?solid", content[-1024:].replace(b"\0", b""))
    if b"\0" not in content[:_HEADER_BYTES] or ends_as_text:
        return None
    check_count(_HEADER_BYTES, len(content), "bytes")
    size = int.from_bytes(content[80:_HEADER_BYTES], "little")
    check_count(size, (len(content) - _HEADER_BYTES) // _TRIANGLE.itemsize, "triangles")
    return np.frombuffer(content, _TRIANGLE, size, _HEADER_BYTES)


def _ascii_corners(content: bytes) -> np.ndarray:
    lines = text.numbered(text.decode(content).lower())
    if not lines or not re.match(r"\s*end ?solid", lines[-1].text):
        raise ValueError("the STL text does not end with 'endsolid'; is the file cut short?")
    return text.numbers(text.after_keyword(lines, "vertex"), range(3), width=3)
