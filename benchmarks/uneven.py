"""`assign` and `emd` on clusters, duplicates, heavy tails and colours, against POT."""

import warnings

import matplotlib.image
import numpy as np

import jaxot
from benchmarks.harness import WITH_PEERS, data_folder, main, note, seconds, target, timed
from benchmarks.large import assert_feasible, time_assign, time_pot
from benchmarks.problems import UNEVEN, uneven_clouds

MOST_PIVOTS = 2 * 10**6  # On duplicates POT can pivot for many minutes.


def race(kind: str, x: np.ndarray, y: np.ndarray, at_least: float) -> None:
    """`assign`, and `emd` with Dirichlet(5) weights."""
    ones, (a, b) = np.ones(len(x)), np.random.default_rng(1).dirichlet(np.full(len(x), 5), 2)
    repeats = 3 if len(x) < 4000 else 1
    matched = time_assign(x, y, repeats, kind)
    moved = timed(f"emd, {kind}", lambda: jaxot.emd(jaxot.Points(x, y), a, b), repeats)
    assert_feasible(x, y, moved.result.check().f, moved.result.g)
    trials = (
        ("assign", matched, matched.result.total, (ones, ones)),
        ("emd", moved, moved.result.value, (a, b)),
    )
    for name, ours, value, weights in trials * WITH_PEERS:
        with warnings.catch_warnings(record=True, action="always") as caught:
            pot = time_pot(x, y, *weights, repeats - 1, MOST_PIVOTS)
        if any("numItermax" in str(warning.message) for warning in caught):
            note("POT was stopped unfinished, so the ratio is a lower bound")
        else:
            np.testing.assert_allclose(value, pot.result, rtol=1e-6)
        note(f"{name}, {kind}: jaxot {ours}, POT {seconds(pot.best)}")
        target("against POT", pot.best / ours.best, at_least=at_least)


def families_2000() -> None:
    """12 narrow clusters; halves 1,000 apart; 20 distinct points; Cauchy coordinates"""
    for kind in UNEVEN:
        race(kind, *uneven_clouds(kind, 2000, 2000), at_least=1)


def families_8192() -> None:
    """the same at 8,192 points"""
    for kind in UNEVEN:
        race(kind, *uneven_clouds(kind, 8192, 8192), at_least=3)


def colours() -> None:
    """8,192 pixels of each of two photographs"""
    random, folder = np.random.default_rng(0), data_folder() / "images"
    pictures = (matplotlib.image.imread(folder / f"{name}.png") for name in ("chelsea", "coffee"))
    x, y = (random.choice(np.float64(p[..., :3]).reshape(-1, 3), 8192, False) for p in pictures)
    race("colours", x, y, at_least=3)


if __name__ == "__main__":
    main("benchmarks.uneven", families_2000, families_8192, colours)
