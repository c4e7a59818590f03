"""Columns as the rows of a file, in text or binary."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxot.io.cloud import Column, Lists

_BLOCK = 2**16  # Rows that are held as Python's strings at once.


def as_text(columns: Sequence[Column], delimiter: str = " ", start: str = "") -> bytes:
    """A line for each row. A list is its size and then its values, as in PLY and OFF."""
    rows = np.arange(len(columns[0]))
    blocks = []
    for block in np.split(rows, rows[_BLOCK::_BLOCK]):
        cells = zip(*(_cells(column[block]) for column in columns), strict=True)
        blocks.append(lines(start + delimiter.join(row) for row in cells))
    return b"".join(blocks)


def as_binary(columns: Sequence[np.ndarray]) -> bytes:
    """A little-endian record for each row. A column may have several values a row."""
    fields = [("", column.dtype.newbyteorder("<"), column.shape[1:]) for column in columns]
    return np.rec.fromarrays(list(columns), np.dtype(fields)).tobytes()


def lines(texts: Iterable[str]) -> bytes:
    """Lines of text. Letters of a code page go out as they came in."""
    return "".join(f"{text}\n" for text in texts).encode(errors="surrogateescape")


def _cells(column: Column) -> list[str]:
    if isinstance(column, Lists):
        cells, places = _cells(column.values), zip(column.starts, column.sizes, strict=True)
        return [" ".join([str(size), *cells[start : start + size]]) for start, size in places]
    # NumPy's own scalars know how few digits a float32 needs, but are slower.
    return list(map(str, column if column.dtype == np.float32 else column.tolist()))
