"""The paper's comparison of balancing methods on magic squares."""

import functools

import numpy as np

import jaxot
from benchmarks.harness import target
from benchmarks.magic import magic
from benchmarks.paper.tables import (
    METHODS,
    Cell,
    Settings,
    header,
    ladder,
    lead,
    repeated,
    row,
    timed,
)

_directly = functools.partial(jaxot.balance, log=True, start_epsilon=1.0)


def balancing(settings: Settings) -> None:
    """time to each error from scalings of 1, and along t with warm starts"""
    for n, divisor in [(50, 80)] if settings.quick else [(20, 20), (50, 20), (200, 50)]:
        header(f"exp(-magic({n})/{divisor}), error", *METHODS, "auto's lead")
        cold = functools.partial(_directly, -magic(n) / divisor, init=(np.zeros(n),) * 2)
        rungs = {f"{tol:.0e}": {"tol": tol} for tol in (1e-2, 1e-5, 1e-8)}
        ladder(rungs, cold, settings, _with_steps)
    _along_t(settings)


def _with_steps(cell: Cell) -> str:
    return f"{cell} ({cell.result.steps})"


def _along_t(settings: Settings) -> None:
    header("exp(-t magic(50)), t", "norm", *METHODS, "auto's lead")
    starts = dict.fromkeys(METHODS, (np.zeros(50),) * 2)
    for divisor in (160, 80) if settings.quick else (160, 80, 40, 20):
        run, cells = functools.partial(_directly, -magic(50) / divisor), {}
        for method, start in starts.items():
            call = functools.partial(run, method=method, tol=1e-5, init=start)
            cell = cells[method] = timed(call, settings.limit)
            if not cell.failure:
                starts[method] = (
                    2 * np.asarray(cell.result.log_row),
                    2 * np.asarray(cell.result.log_col),
                )
        cells = repeated(cells, settings)
        exact = run(tol=1e-10, init=starts["auto"], max_steps=100).check()
        norm = np.sqrt(np.linalg.norm(exact.row) * np.linalg.norm(exact.col))
        shown = (cell.failure or _with_steps(cell) for cell in cells.values())
        row(f"1/{divisor}", f"{norm:.5g}", *shown, lead(cells))
    print()
    for method in () if settings.quick else ("kr", "auto"):
        speed = min(cells["sk"].time, settings.limit) / cells[method].time
        target(f"{method} over sk at t = 1/20", speed, at_least=100)
