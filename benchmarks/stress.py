"""Seeded random problems, checked from outside: `python -m benchmarks.stress [COUNT [SEED]]`.

No answer may be converged and wrong, and 99.9% of the feasible float64 problems must converge.
Problems of many sizes are padded to a few shapes, so that compilation does not dominate.
"""

import collections
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import ot
from scipy.optimize import linear_sum_assignment

import jaxot
from benchmarks.problems import squared_distances

SHAPES = (7, 9), (7, 9), (50, 60), (50, 60), (160, 160)

_solve, _assign, _emd = map(jax.jit, (jaxot.solve, jaxot.assign, jaxot.emd))


class Problem(NamedTuple):
    """Exactly the numbers that the solver sees, as float64 and without the padding."""

    cost: np.ndarray
    a: np.ndarray
    b: np.ndarray
    shape: tuple[int, int]
    dtype: Any

    def padded(self) -> list[np.ndarray]:
        rows, cols = (
            (0, full - size) for full, size in zip(self.shape, self.cost.shape, strict=True)
        )
        cost = np.pad(self.cost, (rows, cols), constant_values=np.nan)
        return [
            part.astype(self.dtype) for part in (cost, np.pad(self.a, rows), np.pad(self.b, cols))
        ]

    def live(self, result: Any) -> list[np.ndarray]:
        n, m = self.cost.shape
        return [
            np.asarray(part, float) for part in (result.plan()[:n, :m], result.f[:n], result.g[:m])
        ]

    @property
    def size(self) -> float:
        return np.abs(self.cost[np.isfinite(self.cost)]).max(initial=1e-300)

    @property
    def rounding(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def stranded(self) -> float:
        """The least share of the mass that has to use forbidden pairs."""
        forbidden = np.isinf(self.cost).astype(float)
        return (
            ot.emd2(self.a / self.a.sum(), self.b / self.b.sum(), forbidden)
            if forbidden.any()
            else 0
        )


class Verdict(NamedTuple):
    feasible: bool
    converged: bool
    right: bool


def draw(random: np.random.Generator, shape: tuple[int, int], dtype: Any) -> Problem:
    n, m = (random.integers(1, size + 1) for size in shape)
    if random.random() < 0.3:
        n = m = max(min(n, m), min(shape) // 2)
    x, y = random.normal(size=(n, 2)), random.normal(size=(m, 2)) + random.normal()
    centres = 10 * random.normal(size=(3, 2))
    cost = (
        [
            squared_distances(x, y),
            squared_distances(x.round(), y.round()),  # duplicates
            squared_distances(*(p / 9 + centres[random.integers(3, size=len(p))] for p in (x, y))),
            np.abs(x[:, :1] - y[:, 0]),  # ties along a line
            random.integers(-2, 3, (n, m)).astype(float),
            random.random((n, m)),
        ][random.integers(6)]
        * 10.0 ** random.integers(-12, 13)
    )
    if random.random() < 0.25:
        cost[random.random((n, m)) < random.uniform(0, 0.6)] = np.inf
    orders, mass = random.choice([0, 0, 1, 4, 12]), 10.0 ** random.choice([0, 0, -3, 3])
    a, b = (10 ** (-orders * random.random(size)) for size in (n, m))
    parts = cost, mass * a / a.sum(), mass * b / b.sum()
    cost, a, b = (part.astype(dtype).astype(float) for part in parts)
    return Problem(cost, a, b * (a.sum() / b.sum()), shape, dtype)


def check_assign(problem: Problem, random: np.random.Generator) -> Verdict:
    cost, a, b = problem.padded()
    result = _assign(cost, row_mask=a > 0, col_mask=b > 0)
    try:
        best = problem.cost[linear_sum_assignment(problem.cost)]
    except ValueError:
        return Verdict(False, bool(result.converged), False)
    rows = np.flatnonzero(np.asarray(result.cols) >= 0)
    cols = np.asarray(result.cols)[rows]
    slack = 300 * problem.rounding * np.abs(best).sum()
    totals = np.array([problem.cost[rows, cols].sum(), result.total])
    right = len(set(cols)) == len(rows) == len(best) and np.abs(totals - best.sum()).max() <= slack
    return Verdict(True, bool(result.converged), right)


def check_emd(problem: Problem, random: np.random.Generator) -> Verdict:
    cost, a, b, size = problem.cost, problem.a, problem.b, problem.size
    result = _emd(*problem.padded())
    plan, f, g = problem.live(result)
    gap, infeasibility = (1e-6, 1e-10) if problem.dtype == np.float64 else (1e-3, 2e-5)
    noise = (100 * problem.rounding + gap * 1e-6) * max(size, np.abs(f).max())
    value, bound = plan[plan > 0] @ cost[plan > 0], a @ f + b @ g
    error = np.abs(plan.sum(1) - a).sum() + np.abs(plan.sum(0) - b).sum()
    right = plan.min() >= 0 and error <= infeasibility * a.sum()
    right &= (cost - f[:, None] - g).min() >= -noise
    right &= max(value - bound, abs(value - result.value)) <= gap * abs(value) + noise * a.sum()
    feasible = problem.stranded() < 1e-15
    if feasible:
        optimum = size * ot.emd2(a / a.sum(), b / b.sum(), np.minimum(cost / size, 1e4))
        right &= abs(value / a.sum() - optimum) <= gap * abs(optimum) + noise + 1e-9 * size
    return Verdict(feasible, bool(result.converged), bool(right))


def check_solve(problem: Problem, random: np.random.Generator, relaxed: bool = False) -> Verdict:
    """A plan of the right form with the right marginals is the optimum."""
    cost, a, b = problem.cost, problem.a, problem.b
    rho = problem.size * 10 ** random.uniform(-2, 2) if relaxed else None
    result = _solve(*problem.padded(), rel_epsilon=10 ** random.uniform(-6, 1), rho=rho)
    plan, f, g = problem.live(result)
    epsilon, tol = float(result.epsilon), float(result.tol)
    size = np.abs(f)[:, None] + np.abs(g) + np.abs(np.where(plan > 0, cost, 0)) + np.abs(g).max()
    with np.errstate(all="ignore"):
        wanted = (a, b) if rho is None else (a * np.exp(-f / rho), b * np.exp(-g / rho))
        error = sum(np.abs(plan.sum(1 - axis) - wanted[axis]).sum() for axis in (0, 1))
        exponent = np.log(np.outer(a, b)) + (f[:, None] + g - cost) / epsilon
        blur = 30 * problem.rounding * (size / epsilon + 100)
        low, high = np.exp(exponent - blur), np.exp(exponent + blur)
        misfit = (np.maximum(plan - high, 0) + np.maximum(low - plan, 0)).sum()
    right = max(error, misfit) <= (1.01 * tol + 300 * problem.rounding) * a.sum()
    return Verdict(relaxed or problem.stranded() < 1e-15, bool(result.converged), bool(right))


def check_unbalanced(problem: Problem, random: np.random.Generator) -> Verdict:
    # Negative costs would create mass without bound, against which no tolerance can hold.
    cost, b = np.abs(problem.cost), problem.b * 2.0 ** random.integers(-1, 2)
    return check_solve(problem._replace(cost=cost, b=b), random, relaxed=True)


CHECKS: Sequence[Callable[[Problem, np.random.Generator], Verdict]] = (
    check_solve,
    check_assign,
    check_emd,
    check_unbalanced,
)


def run(seeds: range, shapes: Sequence[tuple[int, int]] = SHAPES) -> collections.Counter[str]:
    """Count the problems by outcome, and print the seed of each that went badly."""
    counts: collections.Counter[str] = collections.Counter()
    for seed in seeds:
        random = np.random.default_rng(seed)
        check, dtype = CHECKS[seed % 4], np.float32 if random.random() < 0.3 else np.float64
        verdict = check(draw(random, shapes[random.integers(len(shapes))], dtype), random)
        if verdict.converged:
            outcome = "converged" if verdict.right else "WRONG"
        else:
            outcome = "unconverged" if verdict.feasible else "infeasible"
        counts[f"{dtype.__name__} {outcome}"] += 1
        if outcome in ("WRONG", "unconverged"):
            print(f"seed {seed}: {check.__name__} in {dtype.__name__}: {outcome}", flush=True)
    return counts


def main(count: int = 5000, seed: int = 0) -> None:
    jax.config.update("jax_enable_x64", True)
    counts = run(range(seed, seed + count))
    print(*(f"{number} {outcome}" for outcome, number in sorted(counts.items())), sep="\n")
    share = counts["float64 converged"] / (
        counts["float64 converged"] + counts["float64 unconverged"]
    )
    print(f"{share:.2%} of the feasible float64 problems converged")
    raise SystemExit(share < 0.999 or any("WRONG" in outcome for outcome in counts))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
