"""A progress bar on standard error, when that is a terminal."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator

from jaxot.io.extras import require

SOLVING = "solving"
COMPILING = "compiling, once for input of about this size"

Begin = Callable[[str], None]
"""Tells the bar that the next stage has begun, or that this one is `COMPILING`."""


@contextlib.contextmanager
def progress(stages: int) -> Iterator[Begin]:
    """Count stages, with a running clock: a compiled solver cannot report from inside."""
    tqdm = None
    if sys.stderr.isatty():
        with contextlib.suppress(ImportError):  # The answer matters more than the bar.
            tqdm = require("tqdm", "the progress bar").tqdm
    if tqdm is None:
        say = functools.cache(lambda stage: print(f"jaxot: {stage}", file=sys.stderr))
        yield lambda stage: say(stage) if stage == COMPILING and sys.stderr.isatty() else None
        return

    layout = "{desc:<44} |{bar:20}| {n}/{total} {elapsed}"
    with tqdm(total=stages, bar_format=layout, leave=False, file=sys.stderr) as bar:
        finished = threading.Event()

        def tick() -> None:
            while not finished.wait(0.5):
                bar.refresh()

        def begin(stage: str) -> None:
            bar.n += bool(bar.desc) and stage != COMPILING
            bar.set_description_str(stage)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield begin
        finally:
            finished.set()
            clock.join()
