"""Move all that a file holds by a transform, and join what several hold."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxot.io.cloud import (
    COLOUR,
    CORNER_NORMALS,
    CORNERS,
    NORMAL,
    Cloud,
    Column,
    Lists,
    Native,
    colour_bytes,
    named,
    numbers,
    spans,
    spellings,
)
from jaxot.registration import ThinPlateSpline, Transform

_BLOCK = 3072  # Points that a spline moves at once, each against all its control points.
_NUDGE = 1e-5  # Of a spline's length: central differences err least near the cube root of 1e-16.


def moved(cloud: Cloud, transform: Transform) -> Cloud:
    """The cloud with its points moved, its normals turned and its faces still facing outward."""
    points, corners = cloud.points, cloud.corners
    attributes = _with_normals_turned(cloud.attributes, points, transform)
    first_corners = np.pad(corners.values, (0, 1))[corners.starts].astype(int)
    faces = _with_normals_turned(cloud.faces, points[first_corners], transform)
    listed = faces.get(CORNER_NORMALS)
    if isinstance(listed, Lists) and np.all((listed.sizes == 3 * corners.sizes)[listed.sizes > 0]):
        places = points[corners[np.flatnonzero(listed.sizes)].values.astype(int)]
        normals = _turned(listed.values.reshape(-1, 3), places, transform)
        faces[CORNER_NORMALS] = Lists(listed.sizes, normals.ravel())

    affine = transform.affine if isinstance(transform, ThinPlateSpline) else transform
    matrix = np.asarray(affine.matrix)
    if np.linalg.det(matrix) < 0:
        faces = {name: _reversed(column, corners.sizes) for name, column in faces.items()}
    shrinking = np.clip(np.linalg.norm(matrix, -2), 1e-9, 1)  # As from millimetres to metres.
    step = cloud.step and cloud.step * 10.0 ** round(np.log10(shrinking))
    points = moved_points(points, transform)
    return dataclasses.replace(cloud, points=points, attributes=attributes, faces=faces, step=step)


def moved_points(points: np.ndarray, transform: Transform) -> np.ndarray:
    """`transform(points)`, in little memory. An affine map needs no compiling."""
    if isinstance(transform, ThinPlateSpline):
        blocks = np.split(points, range(_BLOCK, len(points), _BLOCK))
        return np.concatenate([np.asarray(transform(block)) for block in blocks])
    return points @ np.asarray(transform.matrix).T + np.asarray(transform.translation)


def joined(clouds: Sequence[Cloud]) -> Cloud:
    """One cloud, with the numbers, labels and faces that all of these have."""
    header = clouds[0].own("LAS")
    is_las = header and all(
        (other := cloud.own("LAS")) and other.point_format == header.point_format
        for cloud in clouds
    )
    clouds = [(cloud if is_las else cloud.standard()).seen() for cloud in clouds]
    offsets = np.cumsum([0, *(len(cloud.points) for cloud in clouds)])
    attributes = _common([cloud.attributes for cloud in clouds])
    faces = _common([cloud.faces for cloud in clouds])
    if all(cloud.faces for cloud in clouds):
        sizes = np.concatenate([cloud.corners.sizes for cloud in clouds])
        used = [c.corners.values + offset for c, offset in zip(clouds, offsets, strict=False)]
        faces = {CORNERS: Lists(sizes, np.concatenate(used).astype(np.int32)), **faces}
    lost: list[str] = []
    for cloud in clouds:
        lost += [*cloud.missing(attributes, faces), *cloud.native.words * (not is_las)]
    steps = [cloud.step or 0 for cloud in clouds]
    return Cloud(
        np.concatenate([cloud.points for cloud in clouds]),
        attributes,
        faces,
        is_single=all(cloud.is_single for cloud in clouds),
        step=min(steps) or None,
        native=clouds[0].native if is_las else Native(),
        lost=tuple(dict.fromkeys(lost)),
    )


def _common(tables: list[dict[str, Column]]) -> dict[str, Column]:
    """The columns that all have as numbers or all as text, end to end."""
    if len({str(numbers(table)[COLOUR[0]].dtype) for table in tables if colour_bytes(table)}) > 1:
        tables = [{**table, **colour_bytes(table)} for table in tables]
    common: dict[str, Column] = {}
    for name in tables[0]:
        parts = [part for table in tables if isinstance(part := table.get(name), np.ndarray)]
        if len(parts) == len(tables) and len({part.dtype == object for part in parts}) == 1:
            common[name] = np.concatenate(parts)
    return common


def _with_normals_turned(
    columns: dict[str, Column], places: np.ndarray, transform: Transform
) -> dict[str, Column]:
    found = spellings(columns)
    names = [found[name] for name in NORMAL if name in found]
    if not len(names) >= places.shape[1] > 1:
        return dict(columns)
    normals = np.stack([numbers(columns)[name] for name in names], axis=1)
    return columns | named(names, _turned(normals, places, transform))


def _turned(normals: np.ndarray, places: np.ndarray, transform: Transform) -> np.ndarray:
    """Normals go by the inverse transpose of the map's derivative. They keep their lengths."""
    d, turned = places.shape[1], normals.astype(np.float64)
    lengths = np.linalg.norm(turned, axis=1, keepdims=True)
    inverses = np.linalg.pinv(np.nan_to_num(_derivative(transform, places)))
    turned[:, :d] = (turned[:, None, :d] @ inverses)[:, 0]
    turned *= lengths / np.maximum(np.linalg.norm(turned, axis=1, keepdims=True), 1e-300)
    # Small integers are mostly axes written as 0 and 1, which rounding would not let turn.
    return turned.astype(normals.dtype if normals.dtype.kind == "f" else np.float32)


def _derivative(transform: Transform, places: np.ndarray) -> np.ndarray:
    """Central differences also serve at a spline's control points, where its kernel has a kink."""
    if not isinstance(transform, ThinPlateSpline):
        return np.asarray(transform.matrix)
    nudge = _NUDGE * float(transform.length)
    columns = [
        moved_points(places + step, transform) - moved_points(places - step, transform)
        for step in nudge * np.eye(places.shape[1])
    ]
    return np.stack(columns, axis=-1) / (2 * nudge)


def _reversed(column: Column, sizes: np.ndarray) -> Column:
    """A column of the faces, with anything that it has for each corner in the opposite order."""
    if not isinstance(column, Lists):
        return column
    sizes = sizes * (column.sizes > 0)
    width = len(column.values) // max(sizes.sum(), 1)
    if not width or np.any(column.sizes != width * sizes):
        return column
    order = spans(np.cumsum(sizes) - 1, sizes, step=-1)
    return Lists(column.sizes, column.values.reshape(-1, width)[order].ravel())
