"""Messy problems, composed of a geometry or a table of costs, a pattern, and weights."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.problems import squared_distances


class Problem(NamedTuple):
    """Exactly the numbers that the solver sees, as float64 and without any padding."""

    kind: str
    cost: np.ndarray
    a: np.ndarray
    b: np.ndarray
    dtype: Any
    clouds: tuple[np.ndarray, np.ndarray] | None = None
    gate: float = np.inf
    """The one huge cost that stands for "never", if there is one."""

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)


def _pick(random: Generator, *choices: Any) -> Any:
    return choices[random.integers(len(choices))]


def _groups(random: Generator, n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Labels of up to four groups that both sides have, in equal shares if the sizes allow."""
    count = min(n, m, random.integers(2, 5))
    if random.random() < 0.5:
        return np.arange(n) * count // n, np.arange(m) * count // m
    rows, cols = (np.r_[:count, random.integers(count, size=size - count)] for size in (n, m))
    return np.sort(rows), np.sort(cols)


def _weights(random: Generator, kind: str, size: int) -> np.ndarray:
    if kind == "tails":
        centre, width = random.uniform(0, size), size * 10 ** random.uniform(-1.7, -0.7)
        logs = -0.5 * ((np.arange(size) - centre) / width) ** 2
        return np.exp(np.maximum(logs - logs.max(), -700))
    return 10 ** (-{"uniform": 0, "uneven": 1, "orders": 12}[kind] * random.random(size))


def _finished(
    random: Generator, problem: Problem, groups: Any, uniform: bool, plan: Any = None
) -> Problem:
    """With weights, and rounded to its type. Those of a `plan` make a pattern feasible."""
    n, m = problem.cost.shape
    kind = "uniform" if uniform else _pick(random, "uniform", "uneven", "orders", "tails")
    a, b = _weights(random, kind, n), _weights(random, kind, m)
    if not uniform and plan is not None:
        kind, a, b = "planned", plan.sum(1), plan.sum(0)
    elif not uniform and groups is not None and random.random() < 0.6:
        kind += " in balanced groups"
        a, b = (w / np.bincount(label, w)[label] for w, label in zip((a, b), groups, strict=True))
    elif n == m and kind != "uniform" and random.random() < 0.2:
        kind, b = f"equal {kind}", a
    mass = 1.0 if uniform else _pick(random, 1.0, 1.0, 1e-3, 1e3)
    smallest = 4 * float(np.finfo(problem.dtype).tiny)
    a, b = (
        np.maximum(mass * w / w.sum(), smallest).astype(problem.dtype).astype(float) for w in (a, b)
    )
    return problem._replace(kind=f"{problem.kind}, {kind}", a=a, b=b * (a.sum() / b.sum()))


def clouds(
    random: Generator, n: int, m: int, d: int, dtype: Any, uniform: bool, power: float = 1.0
) -> Problem:
    """Two clouds, with their squared distances to the `power`."""
    kind = _pick(random, "plain", "clusters", "clusters", "duplicates", "line", "copies", "heavy")
    x, y, groups = random.normal(size=(n, d)), random.normal(size=(m, d)) + random.normal(), None
    if kind == "clusters":
        groups = _groups(random, n, m)
        farthest = 4 if dtype == np.float32 else 8
        centres = random.normal(size=(4, d)) * 10 ** random.uniform(1, farthest)
        x, y = x + centres[groups[0]], y + centres[groups[1]]
    elif kind == "duplicates":
        x, y = (p[random.integers(min(len(p), 4), size=len(p))].round() for p in (x, y))
    elif kind == "line":
        x, y = (np.arange(size)[:, None] * np.ones(d) for size in (n, m))
    elif kind == "copies":
        y = x[np.arange(m) % n] + _pick(random, 0, 1e-4, 1e-2) * y
    elif kind == "heavy":
        x, y = random.standard_cauchy((n, d)), random.standard_cauchy((m, d))
    unit = 10.0 ** random.integers(-4, 5)
    x, y = ((unit * p).astype(dtype).astype(float) for p in (x, y))
    problem = Problem(kind, squared_distances(x, y) ** power, x, y, dtype, (x, y))
    return _finished(random, problem, groups, uniform)


def grid(random: Generator, sides: tuple[int, int], dtype: Any) -> Problem:
    """The cells of a grid whose axes are even, random or heavy-tailed."""
    kind = _pick(random, "arange", "random", "standard_cauchy")
    unit, along = 10.0 ** random.integers(-4, 5), getattr(random, kind, np.arange)
    axes = [(unit * along(side)).astype(dtype).astype(float) for side in sides]
    cells = np.stack(np.meshgrid(*axes, indexing="ij"), 2).reshape(-1, 2)
    problem = Problem(kind, squared_distances(cells, cells), cells, cells, dtype, (cells, cells))
    return _finished(random, problem, None, False)


def table(random: Generator, n: int, m: int, dtype: Any, uniform: bool) -> Problem:
    """Costs of any origin, in which some pairs may be forbidden or hold a placeholder."""
    kind = _pick(random, "points", "points", "points", "random", "ties", "offsets")
    pattern = _pick(random, "", "", "", "scattered", "blocks", "triangular", "steps", "band")
    if kind == "points":
        problem = clouds(random, n, m, 2, dtype, uniform, _pick(random, 1.0, 1.0, 0.5))
        if not pattern:
            return problem._replace(cost=problem.cost.astype(dtype).astype(float), clouds=None)
        kind, cost = problem.kind.split(",")[0], problem.cost
    else:
        cost = random.integers(-2, 3, (n, m)) * 1.0 if kind == "ties" else random.random((n, m))
        cost += (kind == "offsets") * 30 * (random.normal(size=(n, 1)) + random.normal(size=m))
        cost *= 10.0 ** random.integers(-8, 9)

    groups, i, j = _groups(random, n, m), np.arange(n)[:, None], np.arange(m)
    along = j - i * (m - 1) / max(n - 1, 1)
    width = max(m / n, 1)
    allowed = {
        "": np.ones((n, m), bool),
        "scattered": random.random((n, m)) > random.uniform(0, 0.8),
        "blocks": groups[0][:, None] == groups[1],
        "triangular": along < width,
        "steps": groups[0][:, None] >= groups[1],
        "band": (along >= -width) & (along <= random.integers(1, 4) * width),
    }[pattern]
    gate = np.inf
    if pattern and random.random() < 0.4:
        huge = (np.abs(cost).max() or 1) * 10 ** random.uniform(5, 20)
        gate = float(dtype(min(huge, 1e29)))
    plan = None
    if pattern and random.random() < 0.5 and allowed.any(0).all() and allowed.any(1).all():
        plan = allowed * 10 ** (-_pick(random, 1, 8) * random.random((n, m)))
    cost = np.where(allowed, cost, gate).astype(dtype).astype(float)
    kind = f"{kind} {pattern}{' of placeholders' * (gate < np.inf)}"
    problem = Problem(kind, cost, cost[:, 0], cost[0], dtype, gate=gate)
    return _finished(
        random, problem, groups if pattern in ("blocks", "steps") else None, uniform, plan
    )


def warm_start(random: Generator, problem: Problem, size: int, scale: float) -> np.ndarray:
    """A column potential that is of no use: noisy, shifted, enormous or partly missing."""
    noise = random.normal(size=size)
    start = _pick(
        random,
        noise * scale,
        noise * scale * 1e3,
        noise * scale + 1e18,
        noise * 1e18,
        np.where(noise > 0, np.nan, 0),
        np.where(np.arange(size) < size / 3, 1e9 * scale, 0),
    )
    return np.clip(start, -1e37, 1e37).astype(problem.dtype)
