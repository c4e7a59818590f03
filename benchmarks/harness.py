"""Timing, peak memory and reporting, shared by all benchmarks.

Each case runs in a process of its own, where jaxot and its peers get the same input. A time is
the best of several calls after the first; the first call, which compiles, is reported apart.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks import compare

Case = Callable[[], None]

WITH_PEERS = compare.FIGURES_FILE not in os.environ
"""False in a comparison with an earlier commit, which the peers would only prolong."""

_STEADY = 0.5  # Seconds of repeats in a comparison, which must tell a tenth from noise.


class Timing(NamedTuple):
    """Seconds for the best call and for the first, and what the last call returned."""

    best: float
    first: float
    result: Any

    def __str__(self) -> str:
        return f"{seconds(self.best)} (first call {seconds(self.first)})"


def seconds(value: float) -> str:
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


def measure(
    call: Callable[[], Any], repeats: int = 7, budget: float = 5.0, compiles: bool = True
) -> Timing:
    """Repeat `call` up to `repeats` times or for `budget` seconds.

    What `compiles` runs at least twice; a slow peer that does not may run once.
    """
    times: list[float] = []
    while len(times) < 1 + compiles or (len(times) <= repeats and sum(times[compiles:]) < budget):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return Timing(min(times[compiles:]), times[0], result)


def in_turn(calls: Sequence[Callable[[], Any]], budget: float) -> list[float]:
    """The best time of each call, repeated in turn so that all meet the same noise."""
    best, deadline = [float("inf")] * len(calls), time.perf_counter() + budget
    while calls and time.perf_counter() < deadline:
        times = [measure(call, 0, compiles=False).best for call in calls]
        best = list(map(min, best, times))
    return best


def recorded(work: str, timing: Timing) -> Timing:
    """A timing of jaxot, which a comparison will list under the name `work`."""
    compare.record(work, "warm, ms", 1e3 * timing.best)
    compare.record(work, "first call, s", timing.first)
    return timing


def timed(work: str, call: Callable[[], Any], repeats: int = 7, budget: float = 5.0) -> Timing:
    """`measure` a call of jaxot, and record it."""
    timing = measure(call, repeats, budget)
    if not WITH_PEERS and timing.best < _STEADY:
        timing = timing._replace(best=min(timing.best, *in_turn([call], _STEADY)))
    return recorded(work, timing)


def fastest(
    settings: dict[str, Callable[[], Any]], accurate: Callable[[Any], bool], **options: Any
) -> Timing:
    """Time a peer at each of its settings, and keep the fastest that is accurate."""
    timings = []
    for name, call in settings.items():
        timing = measure(call, **options)
        good = bool(accurate(timing.result))
        note(f"{name}: {timing}" + ("" if good else ", misses the accuracy"))
        timings += [timing] * good
    if not timings:
        raise AssertionError("no setting of the peer reached the accuracy")
    return min(timings, key=lambda timing: timing.best)


def note(text: str) -> None:
    print(f"  {text}", flush=True)


def target(
    name: str, value: float, *, at_least: float = -np.inf, at_most: float = np.inf, unit: str = "x"
) -> None:
    """Print a figure beside the bound that it should meet."""
    bound = f"at least {at_least:g}" if at_least > -np.inf else f"at most {at_most:g}"
    verdict = "met" if at_least <= value <= at_most else "MISSED"
    note(f"=> {name}: {value:.3g}{unit} ({bound}{unit}: {verdict})")


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def data_folder() -> Path:
    if "JAXOT_DATA" not in os.environ:
        raise SystemExit("this case needs JAXOT_DATA, the folder of public data")
    return Path(os.environ["JAXOT_DATA"])


def standard_pair(n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A uniform cube and a Gaussian cloud, in three dimensions."""
    random = np.random.default_rng(seed)
    return random.uniform(size=(n, 3)), random.normal(size=(n, 3)) * 0.25 + 0.6


def main(module: str, *cases: Case, untimed: Sequence[Case] = ()) -> None:
    """Run the cases named on the command line, or all, with float64 enabled.

    The `untimed` cases measure only accuracy or a peer, so a comparison leaves them out.
    """
    by_name = {case.__name__: case for case in (*cases, *untimed)}
    parser = argparse.ArgumentParser(f"python -m {module}")
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(by_name)}; all by default")
    parser.add_argument(
        "--against", metavar="COMMIT", help="compare with this commit's jaxot, and with no peer"
    )
    parser.add_argument(
        "--rounds", type=int, default=3, help="the most runs of a case that looks worse (default 3)"
    )
    arguments = parser.parse_args()
    choices = [case.__name__ for case in cases] if arguments.against else list(by_name)
    names = arguments.cases or choices
    if unknown := set(names) - set(choices):
        parser.error(f"no case {', '.join(sorted(unknown))}; choose from {', '.join(choices)}")
    if arguments.rounds < 1:
        parser.error("--rounds must be positive")
    if arguments.against:
        raise SystemExit(not compare.against(arguments.against, module, names, arguments.rounds))
    if len(names) > 1:
        codes = [subprocess.call([sys.executable, "-m", module, name]) for name in names]
        raise SystemExit(any(codes))
    jax.config.update("jax_enable_x64", True)
    case = by_name[names[0]]
    print(f"{case.__name__}: {(case.__doc__ or '').strip()}", flush=True)
    case()
    note(f"peak memory of the process: {peak_gigabytes():.2f} GB")
    compare.record("the process", "peak memory, GB", peak_gigabytes())
