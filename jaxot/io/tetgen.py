"""The `.node` files of TetGen and Triangle."""

from jaxot.io import text
from jaxot.io.cloud import Cloud, named
from jaxot.io.files import check_entries


def read_node(content: bytes, whole: bool) -> Cloud:
    """The nodes with their attributes and markers, but not their numbers."""
    lines = text.numbered(text.decode(content), "#")
    sizes = [text.count(cell, "a TetGen size") for line in lines[:1] for cell in line.text.split()]
    if len(sizes) < 2 or sizes[1] not in (2, 3):
        raise ValueError("the TetGen header does not give the number of nodes, then 2 or 3")
    check_entries(sizes[0], len(lines) - 1, "TetGen nodes")
    _, d, count, markers = [*sizes, 0, 0][:4] if whole and sizes[0] else [*sizes[:2], 0, 0]
    table = text.numbers(lines[1:], range(1, 1 + d + count + bool(markers)))
    names = [*(f"attribute_{index}" for index in range(count)), "marker"]
    return Cloud(table[:, :d], named(names, table[:, d:]))
