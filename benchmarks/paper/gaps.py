"""The paper's comparison of balancing methods along the path to the exact optimum."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxot
from benchmarks.harness import data_folder
from benchmarks.magic import magic
from benchmarks.paper.tables import METHODS, Cell, Settings, header, ladder, row
from benchmarks.problems import squared_distances

GAPS = 1e-1, 1e-2, 1e-3, 1e-4, 1e-5
QUICK_SIZE = 50
HISTORY = 100_000

_GROWTH = 1.5
_LUNG_POINTS = 254


def _problems(quick: bool) -> Iterator[tuple[str, Array]]:
    """Costs with the largest entry 1, the scale on which the paper's values of t lie."""
    files = sorted((data_folder() / "lung").glob("*.csv"))
    pairs = np.concatenate([np.loadtxt(file, delimiter=",", skiprows=1) for file in files])
    x, y = np.split(pairs[: QUICK_SIZE if quick else _LUNG_POINTS], 2, axis=1)
    lung = squared_distances(x - x.mean(0), y - y.mean(0))
    yield f"{len(x)} lung landmarks", jax.device_put(lung / lung.max())
    for n in [QUICK_SIZE] if quick else [2500, 1950]:
        yield f"magic({n})", jax.device_put(magic(n) / n**2)


def gaps(settings: Settings) -> None:
    """time, and the last t, for `emd` to certify each relative gap"""
    for name, cost in _problems(settings.quick):
        header(f"{name}, gap", *METHODS, "auto's lead")
        rungs = {f"{gap:.0e}": {"gap": gap} for gap in GAPS[: 2 if settings.quick else None]}
        call = functools.partial(jaxot.emd, cost, history=HISTORY)
        ladder(rungs, call, settings, _with_t, ["ne"] if settings.quick else METHODS)


def _with_t(cell: Cell) -> str:
    steps, epsilons = int(cell.result.steps), np.asarray(cell.result.history.epsilon)
    return f"{cell} (t = {1 / epsilons[steps - 1]:.0f})" if 0 < steps <= HISTORY else str(cell)


def path(settings: Settings) -> None:
    """the first t = 1.5^k at which the paper's own measure of the gap is met"""
    header("cost", *(f"{gap:.0e}" for gap in GAPS))
    for name, cost in _problems(settings.quick):
        n, optimum = len(cost), float(jaxot.assign(cost).check().total)
        start: Any = (np.zeros(n),) * 2
        found: list[str] = []
        t = _GROWTH**8
        while len(found) < len(GAPS):
            t *= _GROWTH
            start = jaxot.solve(cost, epsilon=1 / t, tol=1e-6, init=start).check()
            # For sums of 1, <c, x> - <nu, 1> is the entropy of x over t.
            entropy = n * np.log(n) - n * t * float(start.value - start.transport_cost)
            found += [f"{t:.0f}" for gap in GAPS[len(found) :] if entropy / t <= gap * optimum]
        row(name, *found)
