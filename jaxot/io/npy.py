"""NPY arrays, checked before any memory is set aside and never unpickled."""

import io
import math
import tokenize

import numpy as np
from numpy.lib import format as npy_format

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
