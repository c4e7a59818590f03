"""Barycentres and grids beside POT and OTT-JAX, in float64 on public data."""

import functools
from typing import Any

import jax
import numpy as np
from scipy.ndimage import zoom

import jaxot
from benchmarks.harness import (
    WITH_PEERS,
    data_folder,
    fastest,
    main,
    measure,
    note,
    peak_gigabytes,
    target,
    timed,
)
from benchmarks.problems import squared_distances
from jaxot import Grid, Points


def image(kind: str, number: int = 1001, side: int = 64) -> np.ndarray:
    pixels = np.loadtxt(data_folder() / f"dotmark/{kind}/data64_{number}.csv", delimiter=",")
    pixels = zoom(pixels, side / 64, order=1)
    return pixels / pixels.sum()


def unit_square(side: int) -> Grid:
    return Grid(*[np.linspace(0, 1, side)] * 2)


def ellipses() -> None:
    """The ten nested ellipses on the 60 x 60 grid, epsilon 1e-5."""
    import ot

    stored, grid = np.load(data_folder() / "ellipses/ellipses.npz"), Grid(*[np.arange(60) / 60] * 2)
    inputs, cells = [stored[f"input{k}"] for k in range(10)], np.asarray(grid.points())
    masses, images = [rows[:, 2] / rows[:, 2].sum() for rows in inputs], np.zeros((10, 60, 60))
    for picture, rows, mass in zip(images, inputs, masses, strict=True):
        picture[tuple(np.rint(60 * rows[:, :2]).astype(int).T)] = mass
    listed = [Points(rows[:, :2], cells) for rows in inputs]
    for name, arguments in {"Points": (listed, masses), "Grid": (grid, images)}.items():
        timing = measure(
            functools.partial(jaxot.barycenter, *arguments, epsilon=1e-5), 0, compiles=False
        )
        mass = np.ravel(timing.result.check().mass)
        costs = (squared_distances(rows[:, :2], cells) for rows in inputs)
        total = sum(
            ot.emd2(a, mass, cost, numItermax=10**7) for a, cost in zip(masses, costs, strict=True)
        )
        note(f"{name}: {timing.best:.3g} s in all, {timing.result.steps} steps, {total:.6f}")
        target("over the grid's optimum", 100 * (total / 0.26707 - 1), at_most=0.03, unit="%")


def images() -> None:
    """Three 64 x 64 DOTmark images on the unit square."""
    masses = np.stack([image(kind) for kind in ("ClassicImages", "CauchyDensity", "Shapes")])
    solve = functools.partial(jaxot.barycenter, unit_square(64), masses)
    exact = timed("default tol", lambda: solve(epsilon=2e-3), 20, 1)
    ours = timed("tol 1e-3", lambda: solve(epsilon=2e-3, tol=1e-3), 20, 1)

    def is_accurate(mass: Any) -> bool:
        note(f"{(error := np.abs(mass - exact.result.mass).sum()):.1e} off in L1, for:")
        return bool(error <= 1e-3)

    assert is_accurate(ours.result.mass)
    note(f"jaxot at epsilon 2e-3: {ours}, and {exact} at the default tolerance")
    for name, options in {
        "1e-4": {"epsilon": 1e-4},
        "2e-3, debiased": {"epsilon": 2e-3, "debias": True},
    }.items():
        timing = timed(name, functools.partial(solve, **options), 1)
        note(f"at {name}: {timing}, {timing.result.check().steps} steps")
    if WITH_PEERS:
        import ot

        # Its default floor of 1e-30 puts the answer 0.12 off.
        by_pot = functools.partial(
            ot.bregman.convolutional_barycenter2d, masses, 2e-3, stabThr=1e-300
        )
        settings = {
            f"POT, convolutional, stopThr {tol:g}": functools.partial(by_pot, stopThr=tol)
            for tol in (1e-2, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-9)
        }
        theirs = fastest(settings, is_accurate, repeats=5, budget=1, compiles=False)
        target("speed against POT", theirs.best / ours.best, at_least=5)


def large_images() -> None:
    """solve between two 256 x 256 images on the unit square, epsilon 1e-3, error 1e-6."""
    a, b = (image("ClassicImages", number, 256).ravel() for number in (1001, 1002))
    grid = unit_square(256)
    ours = timed("solve", lambda: jaxot.solve(grid, a, b, epsilon=1e-3, tol=1e-6))
    note(f"jaxot: {ours}, {ours.result.check().steps} steps")
    target("peak memory", peak_gigabytes(), at_most=1, unit=" GB")
    if not WITH_PEERS:
        return
    from ott.geometry import grid as ott_grid
    from ott.solvers import linear
    from ott.solvers.linear.acceleration import AndersonAcceleration, Momentum

    def by_ott(**settings: Any) -> Any:
        def run(a: Any, b: Any) -> Any:
            geometry = ott_grid.Grid(x=list(map(jax.numpy.asarray, grid.axes)), epsilon=1e-3)
            return linear.solve(
                geometry, a, b, threshold=1e-6, max_iterations=10_000, **settings
            ).converged

        return functools.partial(jax.jit(run), a, b)

    settings = {
        "kernel mode": by_ott(lse_mode=False),
        "kernel mode, adaptive momentum": by_ott(lse_mode=False, momentum=Momentum(start=30)),
        "kernel mode, momentum 1.8": by_ott(lse_mode=False, momentum=Momentum(value=1.8)),
        "kernel mode, Anderson": by_ott(lse_mode=False, anderson=AndersonAcceleration(memory=5)),
        "log mode, momentum 1.8": by_ott(momentum=Momentum(value=1.8)),
    }
    target("speed against OTT-JAX", fastest(settings, bool, repeats=1).best / ours.best, at_least=5)


if __name__ == "__main__":
    main("benchmarks.barycentres", ellipses, images, large_images)
