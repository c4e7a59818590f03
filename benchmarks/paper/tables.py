"""Cells with a time limit, and the tables that they go in."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from benchmarks.harness import in_turn, seconds
from jaxot import Status

METHODS = "sk", "kr", "ne", "lb", "auto"
NOT_RUN = "-"
"""Shown for a cell that is harder than one which hit the limit, or that a quick run omits."""

_MOST_STEPS = 10**8
_LONGEST_REPEATED = 1.0
_SECONDS_A_ROW = 1.5


class Settings(NamedTuple):
    quick: bool
    limit: float
    sizes: Sequence[int]


class Cell(NamedTuple):
    """The time to converge, without compilation, or the `failure` that came first."""

    time: float
    result: Any
    failure: str = ""
    again: Callable[[], Any] | None = None

    def __str__(self) -> str:
        return self.failure or seconds(self.time)


def over(limit: float) -> Cell:
    return Cell(float("inf"), None, f"> {limit:g} s")


def timed(call: Callable[..., Any], limit: float, like: Cell | None = None) -> Cell:
    """Time a solver that takes `max_steps`.

    Compiled code cannot be interrupted, so it is given as many steps as should fit in the limit,
    judging by shorter runs or by a cell `like` it.
    """
    jax.block_until_ready(call(max_steps=0))
    steps = 8 if like is None else _steps_within(limit, like.time, int(like.result.steps))
    while True:
        start = time.perf_counter()
        result = jax.block_until_ready(call(max_steps=steps))
        spent = time.perf_counter() - start
        if spent > limit:
            return over(limit)
        if result.status != Status.MAX_STEPS or steps == _MOST_STEPS:
            break
        steps = _steps_within(limit, spent, steps)
    if not result.converged:
        return Cell(float("inf"), result, Status(int(result.status)).name)
    return Cell(spent, result, again=lambda: call(max_steps=steps))


def repeated(cells: dict[str, Cell], settings: Settings) -> dict[str, Cell]:
    """A row whose quick cells have the best of many times."""
    calls = {name: c.again for name, c in cells.items() if c.again and c.time < _LONGEST_REPEATED}
    times = in_turn(list(calls.values()), 0 if settings.quick else _SECONDS_A_ROW)
    return cells | {
        name: cells[name]._replace(time=min(best, cells[name].time))
        for name, best in zip(calls, times, strict=True)
    }


def _steps_within(limit: float, spent: float, steps: int) -> int:
    return min(int(1.3 * limit / spent * max(steps, 1)) + 1, _MOST_STEPS)


def header(*names: Any) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def lead(cells: dict[str, Cell]) -> str:
    """The time of the best other method over that of "auto"."""
    best = min((cell.time for name, cell in cells.items() if name != "auto"), default=float("inf"))
    own = cells["auto"].time if "auto" in cells else float("inf")
    return f"{best / own:.3g}x" if max(best, own) < float("inf") else NOT_RUN


def ladder(
    rungs: dict[str, dict[str, Any]],
    call: Callable[..., Any],
    settings: Settings,
    show: Callable[[Cell], str] = str,
    methods: Sequence[str] = METHODS,
) -> None:
    """Print a row for each of ever stricter options, with a cell for each method still in time."""
    cells: dict[str, Cell] = {}
    for label, options in rungs.items():

        def run(method: str, options: dict[str, Any] = options) -> Callable[..., Any]:
            return lambda max_steps: call(method=method, max_steps=max_steps, **options)

        cells = {name: timed(run(name), settings.limit, cells.get(name)) for name in methods}
        cells = repeated(cells, settings)
        shown = {method: cell.failure or show(cell) for method, cell in cells.items()}
        row(label, *(shown.get(method, NOT_RUN) for method in METHODS), lead(cells))
        methods = [method for method, cell in cells.items() if not cell.failure]
