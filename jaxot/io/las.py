"""LAS and LAZ, through laspy."""

import contextlib
import copy
import io
import math
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxot.io.cloud import (
    COLOUR,
    Cloud,
    Column,
    Encoded,
    Lists,
    Native,
    colour_bytes,
    numbers,
    word,
)
from jaxot.io.extras import require
from jaxot.io.files import check_count, check_size

_LARGEST = 2**31 - 2  # A coordinate is an int32 count of steps from an offset.
_FINEST = 1e-9
_NAME_BYTES = 32
_SHORTEST_HEADER, _RECORD_HEADER_BYTES = 227, 54


def read_las(content: bytes, whole: bool) -> Cloud:
    """The scaled coordinates, and every other dimension under laspy's name for it."""
    laspy = require("laspy", "reading LAS and LAZ")
    check_count(_SHORTEST_HEADER, len(content), "bytes")
    # laspy would look for as many records as a damaged header claims.
    start, records = struct.unpack_from("<II", content, 96)
    check_count(max(start, records * _RECORD_HEADER_BYTES), len(content), "bytes")
    with _naming_damage(laspy):
        reader = laspy.open(
            io.BytesIO(content), laz_backend=laspy.LazBackend.Lazrs, read_evlrs=False
        )
    header = reader.header
    check_count(header.number_of_evlrs * _RECORD_HEADER_BYTES, len(content), "bytes")
    check_size(header.point_count * header.point_format.size)
    if header.are_points_compressed:
        require("lazrs", "reading LAZ")
        # lazrs ends the process if it cannot set memory aside for the chunks that a file claims.
        if (table := int.from_bytes(content[start : start + 8], "little", signed=True)) > start:
            check_count(table + 8, len(content), "bytes")
            check_count(struct.unpack_from("<I", content, table + 4)[0], len(content), "chunks")
    else:
        held = (len(content) - start) // header.point_format.size
        check_count(header.point_count, held, "points")
    with _naming_damage(laspy):
        las = reader.read()
    if not whole:
        return Cloud(las.xyz)
    attributes: dict[str, Column] = {}
    for name in list(header.point_format.dimension_names)[3:]:
        values = np.array(las[name])
        attributes[name] = values if values.ndim == 1 else Lists.of(values)
    has_system = any(r.user_id == "LASF_Projection" for r in [*header.vlrs, *(header.evlrs or ())])
    native = Native("LAS", header, ("the coordinate system",) * has_system)
    return Cloud(las.xyz, attributes, step=float(np.abs(header.scales).min()), native=native)


def encode_las(cloud: Cloud, compress: bool) -> Encoded:
    """With the header that the points came with, or else as LAS 1.4."""
    laspy = require("laspy", "writing LAS and LAZ")
    header, columns = copy.deepcopy(cloud.own("LAS")), cloud.attributes
    names = {name: name for name in columns}
    if header is None:
        header, columns, names = _new_header(laspy, cloud)
    for records in (header.vlrs, header.evlrs or []):  # COPC's index is of the old places.
        records[:] = [record for record in records if record.user_id != "copc"]
    lost = _place(header, cloud)
    las = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(cloud.points), header=header))
    las.x, las.y, las.z = cloud.points.T
    las.return_number[:] = las.number_of_returns[:] = np.ones(len(cloud.points), np.uint8)
    for name, dimension in names.items():
        column = columns[name]
        las[dimension] = column.matrix() if isinstance(column, Lists) else column
    file = io.BytesIO()
    # A header's texts should be ASCII, but scanners' are not always.
    with laspy.LasWriter(file, header, compress, closefd=False, encoding_errors="ignore") as writer:
        writer.write_points(las.points)
        if header.evlrs:
            writer.write_evlrs(header.evlrs)
    return Encoded(file.getvalue(), names, lost=lost)


@contextlib.contextmanager
def _naming_damage(laspy: Any) -> Iterator[None]:
    try:
        yield
    except (laspy.LaspyException, ArithmeticError, RuntimeError, ValueError, struct.error) as error:
        raise ValueError(f"the LAS or LAZ data is cut short or damaged ({error})") from error


def _new_header(laspy: Any, cloud: Cloud) -> tuple[Any, dict[str, Column], dict[str, str]]:
    """A header for points of another format, their columns, and the dimension that takes each."""
    colours, columns = colour_bytes(cloud.attributes), dict(cloud.attributes)
    if colours and max(np.max(np.asarray(columns[name])) for name in COLOUR) <= 255:
        columns |= {name: colours[name].astype(np.uint16) * 257 for name in COLOUR}
    header = laspy.LasHeader(version="1.4", point_format=7 if colours else 6)
    header.global_encoding.wkt = True  # These point formats require it.
    standard = {dimension.name: dimension for dimension in header.point_format.dimensions}
    names = {}
    for name, column in numbers(columns).items():
        if (dimension := standard.get(name)) and _holds(dimension, column):
            columns[name], names[name] = column.astype(dimension.dtype or np.uint8), name
            continue
        is_taken = name in standard or hasattr(laspy.LasData, name) or name in ("header", "points")
        extra = word(f"extra_{name}" if is_taken else name)[:_NAME_BYTES]
        if extra not in header.point_format.dimension_names:
            header.add_extra_dim(laspy.ExtraBytesParams(extra, np.result_type(column, np.uint8)))
            names[name] = extra
    return header, columns, names


def _holds(dimension: Any, column: np.ndarray) -> bool:
    is_whole = np.all((column % 1 == 0) & (column >= dimension.min) & (column <= dimension.max))
    return bool(is_whole) or dimension.dtype == np.float64


def _place(header: Any, cloud: Cloud) -> tuple[str, ...]:
    """Set the scales and, unless the old ones still serve, the offsets. Returns any loss."""
    low, high = cloud.points.min(axis=0), cloud.points.max(axis=0)
    middle = np.round((low + high) / 2)

    def reach(offsets: np.ndarray) -> float:
        return float(np.maximum(high - offsets, offsets - low).max()) / _LARGEST

    finest = 10.0 ** math.ceil(math.log10(max(reach(middle), _FINEST)))
    step = cloud.step if cloud.step and cloud.step >= reach(middle) else finest
    header.scales = np.full(3, step)
    if cloud.step is None or reach(header.offsets) > step:
        header.offsets = middle
    return (f"the digits below {step:g}",) * (step > (cloud.step or step))
