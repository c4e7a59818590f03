"""Reading a long CSV file, against `np.loadtxt`."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.harness import in_turn, main, note, seconds, target
from jaxot.io import read_points

POINTS = 2_000_000


def _read(spelling: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "points.csv")
        points = np.random.default_rng(0).normal(scale=20, size=(POINTS, 3))
        np.savetxt(path, points, spelling, ",", header="x,y,z", comments="")
        size = path.stat().st_size

        def loadtxt() -> np.ndarray:
            return np.loadtxt(path, delimiter=",", skiprows=1)

        tracemalloc.start()
        found = read_points(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_array_equal(found, loadtxt())
        ours, theirs = in_turn([lambda: read_points(path), loadtxt], budget=10)
    note(f"{size / 1e6:.0f} MB: jaxot {seconds(ours)}, np.loadtxt {seconds(theirs)}")
    target("time over np.loadtxt's", ours / theirs, at_most=3)
    target("most memory allocated, over the file's size", peak / size, at_most=4)


def millimetres() -> None:
    """2,000,000 points with three decimals."""
    _read("%.3f")


def every_digit() -> None:
    """2,000,000 points with 17 digits."""
    _read("%.17g")


if __name__ == "__main__":
    main("benchmarks.reading", millimetres, every_digit)
