"""Gromov-Wasserstein transport beside POT and OTT-JAX, in float64 on public data."""

import functools
from typing import Any

import jax
import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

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
from jaxot import Points
from jaxot.io import read_points


def distortion(left: np.ndarray, right: np.ndarray, plan: Any) -> float:
    plan = np.asarray(plan)
    p, q = plan.sum(1), plan.sum(0)
    return p @ left**2 @ p + q @ right**2 @ q - 2 * np.sum(left @ plan @ right.T * plan)


def hops(cells: np.ndarray, neighbours: int) -> np.ndarray:
    """SCOT's distances: steps in the graph of the best correlated cells, over the most."""
    nearest = np.argsort(cdist(cells, cells, "correlation"), 1)[:, :neighbours]
    graph = np.zeros((len(cells),) * 2)
    np.put_along_axis(graph, nearest, 1, 1)
    steps = shortest_path(graph, directed=False)
    return np.minimum(steps / steps[steps < np.inf].max(), 1)


def foscttm(plan: Any, second: np.ndarray) -> float:
    """The share of cells that are nearer than the true partner, averaged both ways."""
    apart = cdist(plan @ second / plan.sum(1, keepdims=True), second)
    own = apart.diagonal()
    return ((apart < own[:, None]).sum() + (apart < own).sum()) / (2 * len(own) * (len(own) - 1))


def cells() -> None:
    """SNARE-seq, k = 110, epsilon 1e-3."""
    stored = np.load(data_folder() / "cells/snareseq.npz")
    first, second = (
        x / np.linalg.norm(x, axis=1, keepdims=True) for x in (stored["first"], stored["second"])
    )
    left, right = hops(first, 110), hops(second, 110)
    ours = timed("gromov", lambda: jaxot.gromov(left, right, epsilon=1e-3), 2)
    plan = np.asarray(ours.result.check().plan())
    note(f"jaxot: {ours}, {ours.result.steps} rounds")
    target("FOSCTTM", foscttm(plan, second), at_most=0.151, unit="")
    rough = timed("tol 1e-2", lambda: jaxot.gromov(left, right, epsilon=1e-3, tol=1e-2), 2)
    if not WITH_PEERS:
        return
    import ot
    from ott.geometry.geometry import Geometry
    from ott.problems.quadratic.quadratic_problem import QuadraticProblem
    from ott.solvers.linear.acceleration import Momentum
    from ott.solvers.linear.sinkhorn import Sinkhorn
    from ott.solvers.quadratic.gromov_wasserstein import GromovWasserstein

    def is_accurate(other: Any) -> bool:
        excess = distortion(left, right, other) / distortion(left, right, plan) - 1
        score = foscttm(np.asarray(other), second)
        note(f"distortion {excess:+.3%} from ours, FOSCTTM {score:.4f}, for:")
        return abs(excess) <= 1e-3

    assert is_accurate(rough.result.plan())
    note(f"jaxot, tol 1e-2: {rough}, {rough.result.steps} rounds")

    def by_ott(threshold: float, **inner: Any) -> Any:
        options: Any = {"epsilon": 5e-4, "warm_start": True, "threshold": threshold}
        solver = GromovWasserstein(Sinkhorn(**inner), **options)
        run = jax.jit(lambda *costs: solver(QuadraticProblem(*map(Geometry, costs))).matrix)
        return functools.partial(run, left, right)

    by_pot = functools.partial(ot.gromov.entropic_gromov_wasserstein, left, right, epsilon=1e-3)
    loosely = functools.partial(by_pot, warmstart=True, tol=1e-5, stopThr=1e-6)
    theirs = fastest(
        {"POT": by_pot, "POT, warm and loose": loosely}, is_accurate, repeats=0, compiles=False
    )
    target(
        "speed against POT, both as loose as the accuracy allows",
        theirs.best / rough.best,
        at_least=30,
    )
    ott = {
        "OTT-JAX, threshold 1e-4": by_ott(1e-4),
        "OTT-JAX, threshold 1e-4, momentum": by_ott(1e-4, momentum=Momentum(value=1.6)),
    }
    theirs = fastest(ott, is_accurate, repeats=1)
    target("speed against OTT-JAX, likewise", theirs.best / rough.best, at_least=12)


def race_exact(left: Any, right: Any, features: Any = None, truth: Any = None) -> None:
    alpha = 1.0 if features is None else 0.1

    def report(name: str, timing: Any, plan: Any) -> float:
        value = alpha * distortion(left, right, plan)
        value += 0 if features is None else (1 - alpha) * np.sum(features * plan)
        right_share = "" if truth is None else f", {np.mean(plan.argmax(1) == truth):.1%} right"
        note(f"{name}: {timing}, value {value:.7g}{right_share}")
        return value

    options: Any = {"epsilon": 0, "features": features, "alpha": alpha}
    ours = timed("gromov", lambda: jaxot.gromov(left, right, **options), 5, 2)
    value = report(
        f"jaxot, {ours.result.steps} rounds", ours, np.asarray(ours.result.check().plan())
    )
    if WITH_PEERS:
        import ot

        plain = functools.partial(ot.gromov.gromov_wasserstein, left, right)
        fused = functools.partial(
            ot.gromov.fused_gromov_wasserstein, features, left, right, alpha=alpha
        )
        theirs = measure(plain if features is None else fused, 5, 2, compiles=False)
        target(
            "value against POT's", value / report("POT", theirs, theirs.result), at_most=1 + 1e-9
        )
        target("speed against POT", theirs.best / ours.best, at_least=1)


def tissue() -> None:
    """Two tissue slices as PASTE fuses them, epsilon 0."""
    slices = [np.load(data_folder() / f"tissue/slice{k}.npz") for k in (1, 2)]
    shared = np.intersect1d(*(s["genes"] for s in slices), return_indices=True)[1:]
    p, q = (s["counts"][:, genes] + 0.01 for s, genes in zip(slices, shared, strict=True))
    p, q = p / p.sum(1, keepdims=True), q / q.sum(1, keepdims=True)
    features = np.sum(p * np.log(p), 1, keepdims=True) - p @ np.log(q).T
    race_exact(*(cdist(s["xy"], s["xy"]) for s in slices), features)


def networks() -> None:
    """The yeast network against shuffled copies with 5% and 25% more edges, epsilon 0."""
    stored, order = (
        np.load(data_folder() / "networks/yeast.npz"),
        np.random.default_rng(0).permutation(1004),
    )

    def adjacency(edges: np.ndarray) -> np.ndarray:
        matrix = np.zeros((1004, 1004))
        matrix[tuple(edges.T)] = matrix[tuple(edges.T[::-1])] = 1
        return matrix

    for name in "edges5", "edges25":
        race_exact(adjacency(stored["edges0"]), adjacency(order[stored[name]]), truth=order)


def turned(size: int, seeds: int) -> None:
    scan = np.float64(read_points(data_folder() / "bunny/bun000.ply"))
    errors = []
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        x, y = (scan[random.choice(len(scan), size, replace=False)] for _ in range(2))
        axis = random.normal(size=3)
        moved = Rotation.from_rotvec(150 * axis / np.linalg.norm(axis), degrees=True).apply(y)
        call = functools.partial(jaxot.gromov, Points(x, x), Points(moved, moved))
        timing = measure(call, 0, compiles=False)
        landed = size * np.asarray(timing.result.check().apply(y))
        errors.append(np.linalg.norm(landed - x, axis=1).mean() / np.sqrt(x.var(0).sum()))
        note(
            f"seed {seed}: {timing.best:.3g} s, {timing.result.steps} rounds, {errors[-1]:.3f} off"
        )
    target("the worst mean miss", max(errors), at_most=0.25, unit=" radii")
    target("peak memory", peak_gigabytes(), at_most=3, unit=" GB")


def turned_small() -> None:
    """Two samples of 500 points of a bunny scan, one turned by 150 degrees; default options."""
    turned(500, 10)


def turned_large() -> None:
    """The same with 20,000 points."""
    turned(20_000, 1)


if __name__ == "__main__":
    main("benchmarks.spaces", cells, tissue, networks, turned_small, turned_large)
