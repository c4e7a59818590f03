"""`assign` and `emd` on large clouds and on DOTmark, against POT."""

import functools
import time

import jax
import numpy as np
import ot

import jaxot
from benchmarks.compare import record
from benchmarks.harness import (
    WITH_PEERS,
    Timing,
    data_folder,
    main,
    measure,
    note,
    peak_gigabytes,
    standard_pair,
    target,
    timed,
)
from benchmarks.problems import DOTMARK, clouds, dotmark, squared_distances


def assert_feasible(x: np.ndarray, y: np.ndarray, f: np.ndarray, g: np.ndarray) -> None:
    """Check the potentials from outside, on whole rows: all up to 8,192, and else a sample."""
    rows = np.random.default_rng(0).permutation(len(x))[: max(256, 2**26 // len(y))]
    for block in np.array_split(rows, max(1, len(rows) * len(y) // 2**22)):
        own, others = np.asarray(f)[block, None], np.asarray(g)
        rounding = np.maximum(1e-12, 1e-15 * (np.abs(own) + np.abs(others)))
        assert np.all(squared_distances(x[block], y) - own - others > -rounding)


def time_assign(x: np.ndarray, y: np.ndarray, repeats: int = 5, kind: str = "standard") -> Timing:
    timing = timed(f"{kind}, n = {len(x)}", lambda: jaxot.assign(jaxot.Points(x, y)), repeats)
    result = timing.result.check()
    assert len(np.unique(result.cols)) == len(x)
    assert_feasible(x, y, result.f, result.g)
    total = ((x - y[np.asarray(result.cols)]) ** 2).sum()
    np.testing.assert_allclose(result.f.sum() + result.g.sum(), total, rtol=1e-11)
    note(f"jaxot, n = {len(x)}: {timing}, total {total:.7f}")
    return timing


def time_pot(
    x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, repeats: int, pivots: int = 10**10
) -> Timing:
    """The network simplex alone: forming its cost matrix is not timed."""
    cost = squared_distances(x, y)
    return measure(lambda: ot.emd2(a, b, cost, numItermax=pivots), repeats, 20, compiles=False)


def assign_8192() -> None:
    """the standard pair, exact"""
    x, y = standard_pair(8192)
    ours = time_assign(x, y)
    note(f"peak memory of jaxot: {peak_gigabytes():.2f} GB")
    if not WITH_PEERS:
        return
    pot = time_pot(x, y, np.ones(8192), np.ones(8192), 1)
    np.testing.assert_allclose(ours.result.total, pot.result, rtol=1e-9)
    note(f"POT: {pot}")
    target("against POT", pot.best / ours.best, at_least=15)
    target("first call over POT's time", ours.first / pot.best, at_most=1)


def assign_131072() -> None:
    """the standard pair, exact"""
    small, large = time_assign(*standard_pair(8192)), time_assign(*standard_pair(131_072), 1)
    target("time over that for 8,192", large.best / small.best, at_most=40)
    target("peak memory", peak_gigabytes(), at_most=3, unit=" GB")


def emd_131072() -> None:
    """the standard pair, gap 1e-4"""
    x, y = standard_pair(131_072)
    timing = timed("n = 131072", lambda: jaxot.emd(jaxot.Points(x, y), gap=1e-4), 1)
    assert_feasible(x, y, timing.result.check().f, timing.result.g)
    note(f"jaxot: {timing}, gap {timing.result.gap:.1e}")


def assign_hard() -> None:
    """clusters, surfaces and heavy duplicates, n = 4096"""
    for kind in ("clusters", "surfaces", "duplicates"):
        x, y = clouds(kind, 4096, 4096)
        ours = time_assign(x, y, 2, kind)
        if WITH_PEERS:
            pot = time_pot(x, y, np.ones(4096), np.ones(4096), 1)
            note(f"{kind}: POT {pot}, {pot.best / ours.best:.3g}x")


def emd_million() -> None:
    """the standard pair, gap 1e-4"""
    times = []
    for n in (131_072, 1_048_576):
        x, y = standard_pair(n)
        start = time.perf_counter()
        compiled = (
            jax.jit(lambda x, y: jaxot.emd(jaxot.Points(x, y), gap=1e-4)).lower(x, y).compile()
        )
        compilation = time.perf_counter() - start
        note(f"n = {n}: compiled in {compilation:.3g} s")
        timing = measure(functools.partial(compiled, x, y), 0, compiles=False)
        record(f"n = {n}", "compilation, s", compilation)
        record(f"n = {n}", "run, s", timing.best)
        result = timing.result.check()
        assert_feasible(x, y, result.f, result.g)
        rows, cols, masses = (
            np.asarray(getattr(result.edges(), k)) for k in ("rows", "cols", "values")
        )
        rows, cols, masses = rows[rows >= 0], cols[rows >= 0], masses[rows >= 0]
        assert all(np.abs(np.bincount(side, masses) - 1 / n).sum() < 1e-10 for side in (rows, cols))
        value = sum(masses @ (x[rows, axis] - y[cols, axis]) ** 2 for axis in range(3))
        gap = 1 - (result.f.mean() + result.g.mean()) / value
        assert gap <= 1e-4
        note(f"n = {n}: {timing.best:.3g} s, gap {gap:.1e}")
        times.append(timing.best)
    target("time over that for 131,072", times[1] / times[0], at_most=15)
    target("peak memory", peak_gigabytes(), at_most=8, unit=" GB")


def emd_dotmark() -> None:
    """the six 64 x 64 pairs, gap 1e-6"""
    totals = np.zeros(2)
    for name in DOTMARK:
        x, a, b, optimum = dotmark(data_folder(), name, 64)
        ours = timed(name, lambda x=x, a=a, b=b: jaxot.emd(jaxot.Points(x, x), a, b, gap=1e-6), 3)
        result = ours.result.check()
        assert result.lower_bound * (1 - 1e-12) <= optimum <= result.value * (1 + 1e-12)
        note(f"{name}: jaxot {ours}, gap {result.gap:.1e}")
        if WITH_PEERS:
            pot = time_pot(x, x, a, b, 1)
            note(f"{name}: POT {pot}")
            totals += ours.best, pot.best
    if WITH_PEERS:
        target("against POT, in total", totals[1] / totals[0], at_least=5)


if __name__ == "__main__":
    cases = assign_8192, assign_131072, emd_131072, assign_hard
    main("benchmarks.large", *cases, emd_dotmark, emd_million)
