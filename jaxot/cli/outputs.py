"""What a command hands back, and how that is printed and saved."""

import dataclasses
import io
import json
import math
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxot.cli.interrupt import writing
from jaxot.core.status import Result, Status
from jaxot.io.extras import require
from jaxot.io.files import FileError, write_bytes
from jaxot.io.writers import check_suffix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTTED_STEPS = 1000
"""The history is always kept, so that adding `--plot` needs no new compilation."""

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_MOST_PRINTED = 20


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A solver's result, with the ways to show it."""

    result: Result | None
    """None where nothing was solved."""
    fields: dict[str, Any]
    """What `--json` holds besides the status and the steps."""
    summary: list[str]
    write: Callable[[str], None] | None = None
    """It must compile nothing: it holds the lock `writing`, which the cache also takes."""
    draw: Callable[["Figure"], object] | None = None
    failed: bool = False
    """Whether there is no answer, whatever a solver says."""

    @property
    def status(self) -> Status | None:
        return None if self.result is None else Status(int(self.result.status))

    def as_json(self) -> str:
        fields = self.fields
        if self.result is not None:
            fields = {"status": Status(int(self.result.status)).name, **fields}
            fields["steps"] = self.result.steps
        return json.dumps(_plain(fields), allow_nan=False)

    def as_text(self) -> str:
        status = [] if self.status is None else [entry("status", self.status.name)]
        return "\n".join([*status, *self.summary])


def entry(name: str, value: object) -> str:
    """One line of a summary."""
    return f"{name:<10} {value}"


def listing(names: Sequence[str], rows: Sequence[Iterable[object]]) -> list[str]:
    """The first rows of a table, in aligned columns."""
    lines = ["".join(f"{cell:>14}" for cell in row) for row in [names, *rows[:_MOST_PRINTED]]]
    if len(rows) > _MOST_PRINTED:
        lines.append(f"... and {len(rows) - _MOST_PRINTED} more; --json gives all")
    return lines


def check_destinations(
    inputs: Sequence[str], out: str | None, out_suffixes: Sequence[str], plot: str | None
) -> None:
    """Refuse, before any work is done, what could not be written or would replace an input."""
    for path, suffixes in ((out, out_suffixes), (plot, _PICTURE_SUFFIXES)):
        if path is None:
            continue
        if any(_is_same_file(path, source) for source in inputs):
            raise FileError(f"{path}: this is an input, and is never overwritten")
        folder = Path(os.path.realpath(path)).parent
        if os.path.isdir(path):
            raise FileError(f"{path}: this is a folder; name a file")
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise FileError(f"{path}: its folder does not exist or cannot be written")
        check_suffix(path, suffixes)
    if plot is not None:
        require("matplotlib.figure", "--plot")


def save_picture(path: str, draw: Callable[["Figure"], object]) -> None:
    """Draw without a window, and write the picture atomically."""
    figure = require("matplotlib.figure", "--plot").Figure(layout="constrained")
    draw(figure)
    content = io.BytesIO()
    figure.savefig(content, format=check_suffix(path, _PICTURE_SUFFIXES)[1:], dpi=130)
    with writing:
        write_bytes(path, content.getvalue())


def _is_same_file(first: str, second: str) -> bool:
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


def _plain(value: Any) -> Any:
    """Python's own numbers and lists, with None for what JSON cannot hold."""
    if hasattr(value, "shape"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
