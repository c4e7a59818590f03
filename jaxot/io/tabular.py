"""Write points as a table: CSV, TSV, TXT, XYZ or PTS."""

import re

import numpy as np

from jaxot.io import rows
from jaxot.io.cloud import COLOUR, Cloud, Encoded, Lists, colour_bytes, numbers, word

DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}


def encode_table(cloud: Cloud, note: str, kind: str) -> Encoded:
    """The coordinates, then every attribute but lists of uneven size."""
    delimiter, d = DELIMITERS.get(kind, " "), cloud.points.shape[1]
    columns, held = {}, []
    for name, column in cloud.attributes.items():
        if not isinstance(column, Lists):
            columns[name] = column
        elif column.is_even:
            columns |= {f"{name}_{i}": values for i, values in enumerate(column.matrix().T)}
        else:
            continue
        held.append(name)
    axes = list("xyz"[:d]) if d <= 3 else [f"axis_{i}" for i in range(d)]
    names = [_quoted(word(name) if delimiter == " " else name, delimiter) for name in columns]
    heading = delimiter.join([*axes, *names])
    if kind == ".csv":
        header = [heading]
    else:  # Readers of blank-separated numbers pass over comments, but not over names.
        header = [f"# {note}"] * bool(note) + ["# " * (kind != ".tsv") + heading] * bool(names)
    cells = [
        np.array([_quoted(cell, delimiter) for cell in c], object) if c.dtype == object else c
        for c in columns.values()
    ]
    return Encoded(rows.lines(header) + rows.as_text([*cloud.points.T, *cells], delimiter), held)


def encode_pts(cloud: Cloud, note: str) -> Encoded:
    """The count, then x, y, z, intensity and colour. Its readers allow no other line or column."""
    (n, d), columns = cloud.points.shape, {}
    colours, found = colour_bytes(cloud.attributes), numbers(cloud.attributes)
    if d == 3 and (colours or "intensity" in found):
        columns = {"intensity": found.get("intensity", np.zeros(n, int))}
        columns |= {name: colours[name] for name in COLOUR if colours}
    header = rows.lines([f"{n} # {note}" if note else str(n)])
    return Encoded(header + rows.as_text([*cloud.points.T, *columns.values()]), columns)


def _quoted(cell: str, delimiter: str) -> str:
    needs_quotes = r'["\s]|^$' if delimiter == " " else f'["{delimiter}]'
    return '"' + cell.replace('"', '""') + '"' if re.search(needs_quotes, cell) else cell
