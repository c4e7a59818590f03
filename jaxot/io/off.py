"""OFF meshes, with the normals, colours and texture coordinates that their keyword announces."""

import re

import numpy as np

from jaxot.io import rows, text
from jaxot.io.cloud import (
    CORNERS,
    NORMAL,
    RGBA,
    Cloud,
    Column,
    Encoded,
    Lists,
    colour_bytes,
    exactly,
    named,
    numbers,
    spans,
)
from jaxot.io.files import check_count
from jaxot.io.text import Line

_KEYWORD = re.compile(r"\s*(ST)?(C)?(N)?OFF", re.I)


def read_off(content: bytes, whole: bool) -> Cloud:
    """The vertices in file order, used by a face or not."""
    lines = text.numbered(text.decode(content), "#")
    keyword = _KEYWORD.match(lines[0].text) if lines else None
    if keyword is None:
        raise ValueError("this is not a 3-D OFF file: it does not start with 'OFF'")
    counts, lines = lines[0].text[keyword.end() :].split(), lines[1:]
    if not counts and lines:  # ModelNet has the counts on the keyword's line; others on the next.
        counts, lines = lines[0].text.split(), lines[1:]
    if len(counts) < 2:
        raise ValueError("the OFF header does not count its vertices and faces")
    size = text.count(counts[0], "the vertex count")
    check_count(size, len(lines), "vertices")
    end = size + text.count(counts[1], "the face count")
    check_count(end, len(lines), "vertices and faces")
    points = text.numbers(lines[:size], range(3))
    if not (whole and size):
        return Cloud(points)

    width = min(len(line.text.split()) for line in lines[:size])
    rest, attributes = text.numbers(lines[:size], range(width))[:, 3:], {}
    if keyword[3] and rest.shape[1] >= 3:
        attributes, rest = named(NORMAL, rest), rest[:, 3:]
    if keyword[1] and rest.shape[1] >= 2:
        attributes, rest = attributes | named("st", rest[:, -2:]), rest[:, :-2]
    faces, lost = _faces(lines[size:end]) if end > size else ({}, ())
    lost += ("the vertices' colour map",) * (0 < rest.shape[1] < 3)
    return Cloud(points, attributes | _colours(rest), faces, lost=lost)


def encode_off(cloud: Cloud) -> Encoded:
    """The vertices with any normals and colours, and the faces with any colours."""
    found, colours = numbers(cloud.attributes), colour_bytes(cloud.attributes)
    normals = {name: found[name] for name in NORMAL} if found.keys() >= {*NORMAL} else {}
    if colours:  # Readers expect four values.
        colours.setdefault("alpha", np.full(len(cloud.points), 255))
    face_colours, corners = colour_bytes(cloud.faces), cloud.corners
    keyword = "C" * bool(colours) + "N" * bool(normals) + "OFF"
    content = rows.lines([keyword, f"{len(cloud.points)} {len(corners)} 0"])
    content += rows.as_text([*cloud.points.T, *normals.values(), *colours.values()])
    content += rows.as_text([corners, *face_colours.values()])
    return Encoded(content, [*normals, *colours], [CORNERS, *face_colours])


def _faces(lines: list[Line]) -> tuple[dict[str, Column], tuple[str, ...]]:
    """The faces with the colours that all have, and words for any others."""
    values, starts, ends = text.ragged_numbers(lines)
    sizes = text.list_sizes(values, starts, ends, lines)
    spare = ends - (after := starts + 1 + sizes)
    colours = _colours(values[after[:, None] + np.arange(spare.min())])
    corners = Lists(sizes, exactly(values[spans(starts + 1, sizes)], np.int32))
    is_lost = spare.any() and not colours
    return {CORNERS: corners, **colours}, ("the colours of some faces",) * bool(is_lost)


def _colours(values: np.ndarray) -> dict[str, Column]:
    if values.shape[1] < 3:
        return {}
    return named(RGBA, exactly(values, np.uint8) if values.max() > 1 else values)
