"""Inputs that benchmarks and tests share."""

import csv
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.harness import standard_pair

DOTMARK = "WhiteNoise", "GRFsmooth", "CauchyDensity", "Shapes", "ClassicImages", "MicroscopyImages"
UNEVEN = "clusters", "far halves", "20 points", "Cauchy"


def squared_distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return cdist(x, y, "sqeuclidean")


def clouds(kind: str, n: int, m: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Two clouds in three dimensions: "standard", "clusters", "duplicates" or "surfaces"."""
    random = np.random.default_rng(seed)
    if kind == "clusters":
        centres = random.normal(size=(7, 3))
        x, y = (
            centres[random.integers(7, size=k)] + random.normal(size=(k, 3)) / 30 for k in (n, m)
        )
        return x, y
    if kind == "duplicates":
        return random.integers(5, size=(n, 3)) * 1.0, random.integers(6, size=(m, 3)) * 0.9
    if kind == "surfaces":
        sphere, sheet = random.normal(size=(n, 3)), random.uniform(size=(m, 3))
        sheet[:, 2] = np.sin(4 * sheet[:, 0])
        return sphere / np.linalg.norm(sphere, axis=1, keepdims=True), sheet
    x, y = standard_pair(max(n, m), seed)
    return x[:n], y[:m]


def uneven_clouds(kind: str, n: int, m: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Two clouds in the plane, of one of the kinds in `UNEVEN`."""
    random = np.random.default_rng(seed)

    def cloud(size: int) -> np.ndarray:
        if kind == "clusters":
            centres = 10.0 * np.stack(np.divmod(random.integers(12, size=size), 4), 1)
            return centres + 0.01 * random.normal(size=(size, 2))
        if kind == "far halves":
            return random.random((size, 2)) + 1000 * (np.arange(size) < size // 2)[:, None]
        if kind == "20 points":
            return random.random((20, 2))[random.integers(20, size=size)]
        return random.standard_cauchy((size, 2))

    return cloud(n), cloud(m)


def dotmark(data: Path, name: str, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The pixels, the counts of images 1001 and 1002, and their known transport cost."""
    folder = data / "dotmark"
    a, b = (
        np.loadtxt(folder / name / f"data{side}_{i}.csv", delimiter=",").ravel()
        for i in (1001, 1002)
    )
    with (folder / "optima.csv").open() as file:
        optima = {(row["class"], int(row["side"])): row["optimum"] for row in csv.DictReader(file)}
    return np.indices((side, side), float).reshape(2, -1).T, a, b, float(optima[name, side])
