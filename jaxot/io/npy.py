"""NPY arrays, checked before any memory is set aside and never unpickled."""

import io
import math
import tokenize
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from jaxot.io.attributes import suggested_names
from jaxot.io.cloud import Cloud, Column, distinctly_named, unpacked
from jaxot.io.files import check_count


def read_npy(content: bytes) -> np.ndarray:
    """The array, with the dtype that it was saved with."""
    file = io.BytesIO(content)
    try:
        is_first_version = npy_format.read_magic(file) == (1, 0)
        if is_first_version:
            shape, is_fortran, dtype = npy_format.read_array_header_1_0(file)
        else:
            shape, is_fortran, dtype = npy_format.read_array_header_2_0(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError("the NPY header is cut short or damaged") from error
    if dtype.hasobject or dtype.itemsize == 0 or min(shape, default=0) < 0:
        raise ValueError(f"the array has type {dtype} and shape {shape}, not real numbers")
    size = math.prod(shape)
    check_count(size, (len(content) - file.tell()) // dtype.itemsize, "values")
    array = np.frombuffer(content, dtype, size, file.tell())
    return array.reshape(shape, order="F" if is_fortran else "C")


def real_matrix(array: np.ndarray) -> np.ndarray:
    """A 2-D array of real numbers as float64."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"the array has type {array.dtype}, not real numbers")
    if array.ndim != 2:
        raise ValueError(f"the array has shape {array.shape}, not two dimensions")
    return np.array(array, np.float64, order="C")


def array_cloud(array: np.ndarray, columns: Sequence[str | int] | None) -> Cloud:
    """The points in a plain (n, d) array or in one with named fields, and its other columns."""
    fields = {name.lower(): name for name in array.dtype.names or ()}
    if columns is None:
        if not {"x", "y"} <= fields.keys():
            return Cloud(real_matrix(array), is_single=array.dtype.str[1:] == "f4")
        columns = [axis for axis in "xyz" if axis in fields]
    available: dict[str | int, np.ndarray] = {key: array[name] for key, name in fields.items()}
    available = available or dict(enumerate(real_matrix(array).T))
    keys = [column.lower() if isinstance(column, str) else column for column in columns]
    if absent := [key for key in keys if key not in available]:
        raise ValueError(f"the array has no column {absent[0]!r}")
    points = np.hstack([real_matrix(available[key][..., None]) for key in keys])
    others = {key: values for key, values in available.items() if key not in keys}
    names: dict[Any, str] = fields or suggested_names({int(i): others[i] for i in others}, ".npy")
    attributes: list[tuple[str, Column]] = []
    lost = []
    for key, values in others.items():
        name = names.get(key, f"column_{key}")
        if values.dtype.kind in "iuf" and values.size:
            attributes += unpacked(name, values.reshape(len(values), -1)).items()
        else:
            lost.append(name)
    is_single = all((available[key] if fields else array).dtype.str[1:] == "f4" for key in keys)
    return Cloud(points, distinctly_named(attributes), is_single=is_single, lost=tuple(lost))


def as_npy(array: np.ndarray) -> bytes:
    """The content of an NPY file."""
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()
