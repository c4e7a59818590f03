"""Wavefront OBJ: vertices in file order, used by a face or not, with all that refers to them."""

import re
from collections import defaultdict

import numpy as np

from jaxot.io import rows, text
from jaxot.io.cloud import (
    COLOUR,
    CORNER_NORMALS,
    CORNER_UV,
    CORNERS,
    NORMAL,
    Cloud,
    Column,
    Encoded,
    Lists,
    Native,
    colour_bytes,
    named,
    stacked,
)
from jaxot.io.text import Line

_TABLES = ("v", "vt", "vn")
_CORNER = re.compile(r"(-?\d{1,18})(?:/(-?\d{1,18})?(?:/(-?\d{1,18})?)?)?")
_CARRIED = {"mtllib": "", "o": "", "s": "", "usemtl": "materials", "g": "groups"}
_CARRIED |= {"l": "lines", "p": ""}
_UV_NAMES = (("s", "t"), ("texture_u", "texture_v"), ("u", "v"))


def read_obj(content: bytes, whole: bool) -> Cloud:
    """The `v` lines, of all objects."""
    # A backslash before a new statement ends a comment or a Windows path, and continues nothing.
    lines = text.numbered(re.sub(r"\\\n(?![ \t]*[a-z])", " ", text.decode(content)), "#")
    vertices = text.after_keyword(lines, "v")
    points = text.numbers(vertices, range(3))
    faces = " ".join(line.text for line in text.after_keyword(lines, "f"))
    highest = max(map(int, re.findall(r"(?<!\S)\d{1,18}", faces)), default=0)
    if highest > len(points):
        raise ValueError(f"a face uses vertex {highest} but the file holds {len(points)}")
    return _mesh(points, vertices, lines) if whole else Cloud(points)


def encode_obj(cloud: Cloud) -> Encoded:
    """The vertices, then the faces among the statements that stood between them."""
    colours, corners = colour_bytes(cloud.attributes), cloud.corners
    shades = [colours[name] / 255 for name in COLOUR if colours]
    if cloud.own("OBJ") is not None and colours:
        shades = [np.asarray(cloud.attributes[name]) for name in COLOUR]
    content = rows.as_text([*cloud.points.T, *shades], start="v ")
    held = list(COLOUR) if colours else []
    references = [(corners.values.astype(int) + 1).astype(str)]
    uv_names = next((n for n in _UV_NAMES if cloud.attributes.keys() >= {*n}), _UV_NAMES[0])
    for keyword, key, names in (("vt ", CORNER_UV, uv_names), ("vn ", CORNER_NORMALS, NORMAL)):
        table, places = stacked(cloud.attributes, names), references[0]
        if isinstance(listed := cloud.faces.get(key), Lists):
            table, places = _distinct(listed, corners, len(names))
        elif table is not None:
            held += names
        if table is None:
            places = np.full(len(corners.values), "")
        else:
            content += rows.as_text(list(table.T), start=keyword)
        references.append(places)
    cells = ["/".join(cell).rstrip("/") for cell in zip(*references, strict=True)]
    statements, lines = cloud.own("OBJ") or {}, []
    for face, (start, size) in enumerate(zip(corners.starts, corners.sizes, strict=True)):
        lines += [*statements.get(face, ()), " ".join(["f", *cells[start : start + size]])]
    content += rows.lines([*lines, *statements.get(len(corners), ())])
    return Encoded(content, held, (CORNERS, CORNER_UV, CORNER_NORMALS))


def _distinct(listed: Lists, corners: Lists, width: int) -> tuple[np.ndarray, np.ndarray]:
    """A table of the corners' values, and each corner's place in it: empty if it has none."""
    is_listed = listed.sizes == width * corners.sizes
    values = listed[np.flatnonzero(is_listed)].values.reshape(-1, width)
    table, inverse = np.unique(values, axis=0, return_inverse=True)
    places = np.full(len(corners.values), "", object)
    places[np.repeat(is_listed, corners.sizes)] = (inverse + 1).astype(str)
    return table, places


def _mesh(points: np.ndarray, vertices: list[Line], lines: list[Line]) -> Cloud:
    references, statements, keywords = _statements(lines)
    attributes: dict[str, Column] = {}
    lost = ["free-form geometry"] * bool(keywords & {"curv", "surf"})
    if all(is_coloured := [len(line.text.split()) >= 6 for line in vertices]):
        attributes |= named(COLOUR, text.numbers(vertices, range(3, 6)))
    elif any(is_coloured):
        lost.append("the colours that only some vertices have")

    sizes, (used, uv_places, normal_places) = references.sizes, references.values.T
    faces: dict[str, Column] = {CORNERS: Lists(sizes, used.astype(np.int32))} if len(sizes) else {}
    if np.any(uv_places >= 0):  # A second coordinate may be left out.
        padded = [Line(number, f"{uv} 0") for number, uv in text.after_keyword(lines, "vt")]
        faces[CORNER_UV] = _by_corner(text.numbers(padded, range(2)), uv_places, sizes)
    normals = text.numbers(text.after_keyword(lines, "vn"), range(3))
    of_vertex = np.arange(len(points)) if len(normals) == len(points) else np.full(len(points), -1)
    is_referred = np.any(normal_places >= 0)
    if is_referred:
        of_vertex[used] = normal_places
    if np.all(of_vertex >= 0) and (not is_referred or np.all(of_vertex[used] == normal_places)):
        attributes |= named(NORMAL, normals[of_vertex])
    elif is_referred:
        faces[CORNER_NORMALS] = _by_corner(normals, normal_places, sizes)
    words = tuple(name for keyword, name in _CARRIED.items() if name and keyword in keywords)
    native = Native("OBJ", statements, words)
    return Cloud(points, attributes, faces, native=native, lost=tuple(lost))


def _statements(lines: list[Line]) -> tuple[Lists, dict[int, list[str]], set[str]]:
    """Each face's corners, what else stands before each face, and the keywords that occur."""
    counts = dict.fromkeys(_TABLES, 0)
    sizes: list[int] = []
    corners: list[list[int]] = []
    statements, keywords = defaultdict(list), set()
    for line in lines:
        keyword, *cells = line.text.split()
        keywords.add(keyword)
        if keyword in counts:
            counts[keyword] += 1
        elif keyword == "f":
            sizes.append(len(cells))
            corners += [_corner(cell, counts, line) for cell in cells]
        elif keyword in ("l", "p"):
            used = (str(_corner(cell, counts, line)[0] + 1) for cell in cells)
            statements[len(sizes)].append(" ".join([keyword, *used]))
        elif keyword in _CARRIED:
            statements[len(sizes)].append(line.text.strip())
    places = np.array(corners, int).reshape(-1, 3)
    for keyword, highest in zip(_TABLES, places.max(axis=0, initial=-1), strict=True):
        if highest >= counts[keyword]:
            held = counts[keyword]
            raise ValueError(f"a face uses {keyword} {highest + 1} but the file holds {held}")
    return Lists(np.array(sizes, int), places), statements, keywords


def _corner(cell: str, counts: dict[str, int], line: Line) -> list[int]:
    """The rows of `v`, `vt` and `vn` from 0, or -1 for none. The file may count from the end."""
    if match := _CORNER.fullmatch(cell):
        given = zip(map(int, match.groups("0")), counts.values(), strict=True)
        places = [place + count if place < 0 else place - 1 for place, count in given]
        if places[0] >= 0:
            return places
    raise ValueError(f"line {line.number}: {text.quote(cell)} is not a corner of a face")


def _by_corner(table: np.ndarray, places: np.ndarray, sizes: np.ndarray) -> Lists:
    """Each face's rows of the table, or none unless all its corners have one."""
    face = np.repeat(np.arange(len(sizes)), sizes)
    is_whole = np.bincount(face, places < 0, len(sizes)) == 0
    return Lists(table.shape[1] * sizes * is_whole, table[places[is_whole[face]]].ravel())
