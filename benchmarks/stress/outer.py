"""Trials of the solvers that alternate or stack transports. Each answer is checked by conditions
that POT's exact solver or the definitions give, since no peer converges on all of these problems.
"""

from typing import Any

import jax
import numpy as np
from numpy.random import Generator
from scipy.optimize import linprog

import jaxot
from benchmarks.problems import squared_distances
from benchmarks.stress import checks
from benchmarks.stress.inputs import Problem
from benchmarks.stress.trials import Outcome, Route, padded_problem
from jaxot import Status

_barycenter, _gromov, _solve = map(jax.jit, (jaxot.barycenter, jaxot.gromov, jaxot.solve))


def _least_total(cost: np.ndarray, masses: np.ndarray, weights: np.ndarray, mass: Any) -> float:
    """The linear program of a barycentre, which is free if its `mass` is None."""
    (n, m), k = cost.shape, len(masses)
    rows, cols = np.kron(np.eye(k * n), np.ones(m)), np.kron(np.ones(n), np.eye(m))
    if mass is None:
        agree, sums = np.kron(np.eye(k)[1:] - np.eye(k)[0], cols), np.zeros((k - 1) * m)
    else:
        agree, sums = np.kron(np.eye(k), cols), np.tile(mass, k)
    system = {"A_eq": np.vstack([rows, agree]), "b_eq": np.r_[masses.ravel(), sums]}
    unit = cost.max() or 1
    return (
        unit
        * linprog(np.kron(weights, cost.ravel() / unit), **system, options={"presolve": False}).fun
    )


def barycenter(random: Generator, route: Route, problem: Problem) -> Outcome:
    """The entropy bounds how far the value, and the mass's own total, are from the least total."""
    cost, a, _ = padded_problem(route, problem)
    n, m = problem.cost.shape
    if route.form == "array":
        problem = problem._replace(cost=np.abs(problem.cost))
        problem = problem._replace(
            cost=np.minimum(
                problem.cost, problem.cost.max(where=problem.cost < problem.gate, initial=1)
            )
        )
        cost = np.pad(
            problem.cost, [(0, route.shape[0] - n), (0, route.shape[1] - m)], "edge"
        ).astype(problem.dtype)
    full = np.asarray(cost, float)[:n] if route.form == "array" else problem.cost
    masses = np.stack([np.r_[random.permutation(a[:n]), a[n:]] for _ in range(3)])
    weights = random.dirichlet(np.ones(3)).astype(problem.dtype)
    finest = -3.5 if problem.dtype == np.float32 else -5
    epsilon = problem.dtype((np.ptp(full) or 1) * 10 ** random.uniform(finest, 0))
    found = _barycenter(cost, masses, weights, epsilon=epsilon)
    outcome = Outcome(Status(int(found.status)), True)
    if outcome.status != Status.CONVERGED:
        return outcome
    mass, total, shares = np.float64(found.mass), problem.a.sum(), np.float64(masses[:, :n])
    shares /= shares.sum(1, keepdims=True)
    least, own = (_least_total(full, shares, weights, b) for b in (None, mass / mass.sum()))
    entropy, slack = (
        epsilon * np.log(full.size),
        (1e-5 + 3 * float(found.tol)) * (full.max() + epsilon),
    )
    value = float(found.value) / total - epsilon * (np.log(total) - 1)
    is_right = (
        own <= least + entropy + slack
        and least - entropy - 20 * slack <= value <= least + 20 * slack
    )
    return outcome._replace(
        wrong="" if is_right and abs(mass.sum() / total - 1) < 1e-4 else "value"
    )


def gromov(random: Generator, route: Route, problem: Problem) -> Outcome:
    """The plan has the marginals, and is the entropic one for the distortion's gradient there."""
    points, a, b = padded_problem(route, problem)
    assert problem.clouds is not None
    inner = [squared_distances(cloud, cloud) for cloud in problem.clouds]
    spaces: Any = [jaxot.Points(cloud, cloud) for cloud in (points.x, points.y)]
    if "matrices" in route.options:
        inner = [np.float64(np.sqrt(costs).astype(problem.dtype)) for costs in inner]
        widths = [size - len(costs) for size, costs in zip(route.shape, inner, strict=True)]
        spaces = [
            np.pad(c, (0, w), constant_values=np.nan).astype(problem.dtype)
            for c, w in zip(inner, widths, strict=True)
        ]
    found = _gromov(*spaces, a, b)
    outcome = Outcome(Status(int(found.status)), True)
    if outcome.status != Status.CONVERGED:
        return outcome
    (left, right), (n, m), total = inner, problem.cost.shape, problem.a.sum()
    plan, epsilon, tol = np.float64(found.plan())[:n, :m], float(found.epsilon), float(found.tol)
    p, q = plan.sum(1), plan.sum(0)
    gradient = 2 * (left**2 @ p)[:, None] + 2 * right**2 @ q - 4 * left @ plan @ right
    widths = [(0, route.shape[0] - n), (0, route.shape[1] - m)]
    best = _solve(np.pad(gradient, widths), np.float64(a), np.float64(b), epsilon=epsilon)
    # Stationary means that a further round gains nothing.
    linear = problem._replace(cost=gradient)
    gain = checks.entropic_value(linear, plan, epsilon, None) - float(best.value)
    size = total * (epsilon + np.abs(gradient).max())
    missed = np.abs(p - problem.a).sum() + np.abs(q - problem.b).sum()
    is_right = missed <= 2 * tol * total and not (best.converged and gain > 3 * tol * size)
    return outcome._replace(wrong="" if is_right else "stationarity")


TRIALS = {trial.__name__: trial for trial in (barycenter, gromov)}
