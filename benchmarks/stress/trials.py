"""One trial of each solver: state a problem in a form, solve it under `jit`, and check it."""

import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

import jaxot
from benchmarks.problems import squared_distances
from benchmarks.stress import checks, inputs
from benchmarks.stress.inputs import Problem
from jaxot import Status


class Route(NamedTuple):
    """One compiled program, of one type, that many problems go through."""

    solver: str
    form: str
    """"array", "Edges", "Grid", "metric" (`Points` that look costs up), or "2-D" `Points` etc."""
    way: str = "dense"
    options: tuple[str, ...] = ()
    """"rho", "sides" for a rho each, "mass", "init", "limit", "euclidean", "bare" for a square with
    no weights or masks, "plain" for a call outside `jit`, which pads by itself, or "accelerator"
    for the branches of a GPU."""
    shape: tuple[int, int] = (24, 30)

    def __str__(self) -> str:
        return " ".join([self.solver, self.form, self.way, *self.options])


class Outcome(NamedTuple):
    status: Status
    feasible: bool
    wrong: str = ""


def draw(random: Generator, route: Route, dtype: Any) -> Problem:
    """A problem that fills the route's shape, or that needs padding."""
    n, m = route.shape
    if route.form == "Grid":
        return inputs.grid(random, (4, n // 4), dtype)
    bare, roll = "bare" in route.options, random.random()
    if not bare and roll < 0.75:
        n, m = (random.integers(1, size + 1) for size in route.shape)
        n, m = (max(min(n, m), min(route.shape) // 2),) * 2 if roll < 0.4 else (n, m)
    if not route.form.endswith("-D"):
        return inputs.table(random, n, m, dtype, bare)
    power = 0.5 if "euclidean" in route.options else 1.0
    return inputs.clouds(random, n, m, int(route.form[:-2]), dtype, bare, power)


def padded_problem(route: Route, problem: Problem) -> tuple[Any, Any, Any]:
    """The cost and the weights in the route's shape. Padding holds NaN."""

    def padded(array: np.ndarray, shape: tuple[int, ...], fill: float) -> np.ndarray:
        widths = [(0, full - size) for full, size in zip(shape, array.shape, strict=True)]
        return np.pad(array, widths, constant_values=fill).astype(problem.dtype)

    n, m = route.shape
    weights = padded(problem.a, (n,), 0), padded(problem.b, (m,), 0)
    a, b = (None, None) if "bare" in route.options else weights
    if route.form == "Grid" and problem.clouds is not None:
        cells = problem.clouds[0].astype(problem.dtype)
        return jaxot.Grid(cells[:: n // 4, 0], cells[: n // 4, 1]), a, b
    if problem.clouds is not None:
        x, y = (
            padded(cloud, (size, cloud.shape[1]), np.nan)
            for cloud, size in zip(problem.clouds, route.shape, strict=True)
        )
        metric = jaxot.euclidean if "euclidean" in route.options else jaxot.sqeuclidean
        return jaxot.Points(x, y, metric), a, b
    cost = padded(problem.cost, route.shape, np.nan)
    if route.form == "Edges":
        rows, cols = np.indices(route.shape, np.int32).reshape(2, -1)
        rows[~np.isfinite(cost.ravel())] = -1
        return jaxot.Edges(rows, cols, cost.ravel(), route.shape), a, b
    if route.form == "metric":
        table = jax.numpy.asarray(cost)
        x, y = (np.arange(size, dtype=problem.dtype) for size in route.shape)
        return jaxot.Points(x, y, lambda p, q: table[p[0].astype(int), q[0].astype(int)]), a, b
    return cost, a, b


def _status(result: Any) -> Status:
    return Status(int(result.status))


def _live(result: Any, problem: Problem) -> SimpleNamespace:
    """A result's numbers in float64, without the padding."""
    n, m = problem.cost.shape
    arrays = {"plan": np.asarray(result.plan())[:n, :m], "f": result.f, "g": result.g}
    found = {name: np.asarray(array, float) for name, array in arrays.items()}
    found["f"], found["g"] = found["f"][:n], found["g"][:m]
    scalars = ("value", "epsilon", "tol", "lower_bound")
    found |= {name: float(getattr(result, name)) for name in scalars if hasattr(result, name)}
    return SimpleNamespace(**found)


def _is_feasible(problem: Problem) -> bool:
    return checks.stranded(problem) <= 2 * problem.eps


def _in_part(random: Generator, problem: Problem) -> tuple[Problem, Any]:
    """With totals that may differ, and a mass from a sliver to all of the smaller one."""
    b = problem.b.astype(problem.dtype).astype(float) * 2.0 ** random.integers(-1, 2)
    share = random.choice([random.uniform(0.05, 1), 0.5, 0.01, 1], p=[0.7, 0.1, 0.1, 0.1])
    return problem._replace(b=b), problem.dtype(share * min(problem.a.sum(), b.sum()))


def _entropic_options(random: Generator, route: Route, problem: Problem) -> tuple[Problem, dict]:
    """Epsilon from 10 down to 1e-6 (1e-4 in float32) of what a unit of mass pays at the optimum."""
    paid = np.abs(checks.paid(checks.simplex_plan(problem), problem.cost)).sum() / problem.a.sum()
    usual = np.abs(problem.cost[(problem.cost < problem.gate) & (problem.cost != 0)])
    scale = float(max(paid, usual.min() if usual.size else 1))
    finest = -4 if problem.dtype == np.float32 else -6
    coarsest = -1 if route.way in ("sparse", "multiscale") else 1
    options = {"epsilon": problem.dtype(scale * 10 ** random.uniform(finest, coarsest))}

    def penalty() -> Any:
        stiffness = random.uniform(-2, 2) if random.random() < 0.7 else random.uniform(2, 10)
        return problem.dtype(min(scale * 10**stiffness, 1e33))

    if "mass" in route.options:
        problem, options["mass"] = _in_part(random, problem)
    if "rho" in route.options or "sides" in route.options:
        options["rho"] = penalty()
        if "sides" in route.options:
            other = penalty() if random.random() < 0.5 else problem.dtype(np.inf)
            options["rho"] = random.permutation([options["rho"], other])
        # Negative costs would create mass without bound, against which no tolerance can hold.
        b = problem.b.astype(problem.dtype).astype(float) * 2.0 ** random.integers(-1, 2)
        problem = problem._replace(cost=np.abs(problem.cost), b=b)
    if "init" in route.options:
        g = inputs.warm_start(random, problem, route.shape[1], scale)
        options["init"] = np.zeros(route.shape[0], problem.dtype), g
    return problem, options


def _judged(solution: Any, problem: Problem, rho: Any, mass: Any = None) -> Outcome:
    if rho is not None:
        rho, allowed = np.broadcast_to(rho, 2).astype(float), np.isfinite(problem.cost)
        feasible = all(r < np.inf or allowed.any(k).all() for r, k in zip(rho, (1, 0), strict=True))
    else:
        feasible = _is_feasible(problem if mass is None else checks.completed(problem, mass))
    outcome = Outcome(_status(solution), feasible)
    if outcome.status != Status.CONVERGED:
        return outcome
    found = _live(solution, problem)
    if mass is not None:
        return outcome._replace(wrong=checks.entropic_in_part(problem, found, float(mass)))
    return outcome._replace(wrong=checks.entropic(problem, found, rho))


_solve = jax.jit(jaxot.solve, static_argnames="support")
_divergence = jax.jit(jaxot.divergence, static_argnames=("metric", "full"))
_emd, _assign = jax.jit(jaxot.emd), jax.jit(jaxot.assign)
_balance = jax.jit(jaxot.balance, static_argnames="log")


def solve(random: Generator, route: Route, problem: Problem) -> Outcome:
    problem, options = _entropic_options(random, route, problem)
    support = 12 if route.way in ("sparse", "multiscale") else None
    solution = _solve(*padded_problem(route, problem), support=support, **options)
    return _judged(solution, problem, options.get("rho"), options.get("mass"))


def divergence(random: Generator, route: Route, problem: Problem) -> Outcome:
    problem, options = _entropic_options(random, route, problem)
    cost, a, b = padded_problem(route, problem)
    value, solutions = _divergence(cost.x, cost.y, a, b, metric=cost.metric, full=True, **options)
    assert problem.clouds is not None
    power, rho = 0.5 if "euclidean" in route.options else 1.0, options.get("rho")
    problems = [problem] + [
        problem._replace(cost=squared_distances(p, p) ** power, a=w, b=w, clouds=(p, p))
        for p, w in zip(problem.clouds, (problem.a, problem.b), strict=True)
    ]
    outcome = max(_judged(*pair, rho) for pair in zip(solutions, problems, strict=True))
    if outcome.status != Status.CONVERGED or outcome.wrong:
        return outcome
    epsilon, values = float(options["epsilon"]), [float(one.value) for one in solutions]
    expected = values[0] - (values[1] + values[2]) / 2
    expected += epsilon * (problem.a.sum() - problem.b.sum()) ** 2 / 2
    slack = 100 * problem.eps * (np.abs(values).sum() + epsilon * problem.a.sum())
    slack += float(solutions[0].tol) * abs(values[0]) * (value == 0)
    return outcome._replace(wrong="" if value >= 0 and abs(value - expected) <= slack else "value")


def _emd_in_part(random: Generator, route: Route, problem: Problem) -> Outcome:
    problem, mass = _in_part(random, problem)
    result = _emd(*padded_problem(route, problem), mass=mass)
    outcome = Outcome(_status(result), _is_feasible(checks.completed(problem, mass)))
    if outcome.status != Status.CONVERGED:
        return outcome
    return outcome._replace(wrong=checks.exact_in_part(problem, _live(result, problem), mass))


def emd(random: Generator, route: Route, problem: Problem) -> Outcome:
    if "mass" in route.options:
        return _emd_in_part(random, route, problem)
    max_steps = 10**4 if random.random() < 0.95 else random.integers(4)
    result = _emd(*padded_problem(route, problem), max_steps=np.int32(max_steps))
    found, status = _live(result, problem), _status(result)
    wrong = checks.lower_bound(problem, found.g, found.lower_bound)
    if status == Status.CONVERGED:
        wrong = wrong or checks.exact(problem, found.plan, found.value, found.lower_bound)
    elif max_steps < 4 and not wrong:  # only the bound was in question
        return emd(random, route, problem)
    return Outcome(status, _is_feasible(problem), wrong)


def assign(random: Generator, route: Route, problem: Problem) -> Outcome:
    if plain := "plain" in route.options:
        route = route._replace(shape=problem.cost.shape)
    cost, a, b = padded_problem(route, problem)
    options: dict[str, Any] = {} if a is None else {"row_mask": a > 0, "col_mask": b > 0}
    limit = np.inf
    if "limit" in route.options:
        usual = np.r_[problem.cost[problem.cost < problem.gate], 0]
        huge = min((np.abs(usual).max() or 1) * 10 ** random.uniform(5, 20), 1e30)
        limit = [np.inf, random.choice(usual), huge][random.integers(3)]
        options["limit"] = problem.dtype(limit)
        limit = float(options["limit"])
    with warnings.catch_warnings(action="ignore", category=jaxot.SolveWarning):
        result = (jaxot.assign if plain else _assign)(cost, **options)
    if not result.converged:
        return Outcome(_status(result), checks.best_matching(problem, limit) is not None)
    cols = np.asarray(result.cols)[: len(problem.a)]
    return Outcome(
        Status.CONVERGED, True, checks.matching(problem, cols, float(result.total), limit)
    )


def balance(random: Generator, route: Route, problem: Problem) -> Outcome:
    """The matrix is `exp(-cost)`, with entries over up to 40 orders beside any placeholders."""
    usual = problem.cost < problem.gate
    unit = (np.abs(problem.cost[usual]).max(initial=0) or 1) / 10 ** random.uniform(0, 2)
    cost = np.where(usual, problem.cost / unit, np.inf).astype(problem.dtype).astype(float)
    problem = problem._replace(cost=cost)
    if not (usual.any(0).all() and usual.any(1).all()):  # empty lines are removed, not balanced
        return balance(random, route, draw(random, route, problem.dtype))
    feasible = _is_feasible(problem)
    if feasible and problem.gate < np.inf and checks.stranded(problem) == 0:
        problem = problem._replace(cost=np.where(usual, cost, 2.0 ** random.integers(10, 40)))
    matrix, a, b = padded_problem(route, problem._replace(cost=-problem.cost))
    options = {}
    if "init" in route.options:
        start = inputs.warm_start(random, problem, route.shape[1], 1.0)
        options["init"] = np.zeros(route.shape[0], problem.dtype), start
    result = _balance(matrix, a, b, log=True, **options)
    status, cost = _status(result), problem.cost.copy()
    if status == Status.NO_TOTAL_SUPPORT:
        cost[result.vanishing()] = np.inf
    elif status != Status.CONVERGED:
        return Outcome(status, feasible)
    n, m = cost.shape
    logs = np.asarray(result.log_row, float)[:n], np.asarray(result.log_col, float)[:m]
    wrong = checks.scaling(problem._replace(cost=cost), logs, float(result.tol))
    return Outcome(Status.CONVERGED, feasible, wrong)


TRIALS: dict[str, Callable[[Generator, Route, Problem], Outcome]] = {
    trial.__name__: trial for trial in (solve, divergence, emd, assign, balance)
}
