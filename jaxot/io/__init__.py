"""Read and write point sets and matrices."""

from jaxot.io.files import FileError, FileWarning
from jaxot.io.matrices import read_matrix
from jaxot.io.points import read_points
from jaxot.io.writers import write_matrix, write_points

__all__ = [
    "FileError",
    "FileWarning",
    "read_matrix",
    "read_points",
    "write_matrix",
    "write_points",
]
