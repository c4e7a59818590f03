"""The paper's experiments on total support and on potentials at two scales."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxot
from benchmarks.paper.gaps import QUICK_SIZE
from benchmarks.paper.tables import Settings, header, row
from benchmarks.paper.teapot import turned_teapot
from benchmarks.problems import squared_distances
from jaxot.balancing.structure import analyse
from jaxot.costs.forms import Dense, Sparse
from jaxot.engine.attempts import follow
from jaxot.engine.driver import Progress, stage
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal
from jaxot.engine.paper import ne_step
from jaxot.engine.path import Path, Start
from jaxot.engine.support import best_pairs, union
from jaxot.transport.total_support import with_total_support

_NE_STEPS = 30
_FINE_EPSILON = 0.02


def supports(settings: Settings) -> None:
    """NE at t = 1 on supports of the best pairs, with and without total support"""
    n, widths = (QUICK_SIZE, [3]) if settings.quick else (2500, [20, 80])
    ones, cost = Marginal(jnp.ones(n)), Dense(jnp.asarray(squared_distances(*turned_teapot(n))))
    problem = Problem(cost, ones, ones, jnp.ones(()))
    header("support", "k", "updates", "verdict", "error", "objective", "dual norm")
    for k in widths:
        for total in True, False:
            progress, nowhere = Progress.at(problem, jnp.zeros(n)), jnp.zeros(_capacity(n, k), "i4")
            plan = Sparse(nowhere, nowhere, jnp.zeros(len(nowhere)), (n, n))
            for update in range(1, 5):
                restricted = _rebuilt(problem, progress, plan, k, total)
                progress, plan = _balanced(restricted, progress)
                if update % 2 == 0:
                    name = "with reflection" if total else "best pairs alone"
                    row(name, k, update, _verdict(restricted), *_figures(restricted, progress))
    progress = _balanced(problem, Progress.at(problem, jnp.zeros(n)))[0]
    row("all pairs", "", "", "total", *_figures(problem, progress))


def _capacity(n: int, k: int) -> int:
    return (4 * k + 1) * n


@functools.partial(jax.jit, static_argnames="k")
def _rebuilt(problem: Problem, progress: Progress, plan: Sparse, k: int, total: bool) -> Problem:
    a, b, cost = problem.rows.weights, problem.cols.weights, problem.cost
    assert isinstance(cost, Dense)
    f, g = progress.dual.potentials(problem.epsilon)
    pairs = best_pairs(problem, g, k, sampled=False, f=f)[0]
    added = [(i, j, listed & total) for i, j, listed in with_total_support(pairs, plan, a, b)]
    return dataclasses.replace(problem, cost=union(cost, [pairs, *added], _capacity(len(a), k))[0])


@jax.jit
def _balanced(problem: Problem, progress: Progress) -> tuple[Progress, Any]:
    start, run = (
        Start(progress, Path(problem.epsilon, highest=0.0)),
        functools.partial(stage, step=ne_step),
    )
    progress = follow(problem, start, 1e-9, progress.steps + _NE_STEPS, run).progress
    return progress, problem.plan(progress.dual)


def _verdict(problem: Problem) -> str:
    found = jax.jit(analyse)(problem.cost, problem.rows.weights, problem.cols.weights)
    return "none" if found.unplaced > 0 else "not total" if found.vanishing.any() else "total"


def _figures(problem: Problem, progress: Progress) -> list[str]:
    """`|Mx - 1|`, `<c, x> + <x, log x - 1>` and `|M^T nu|`."""
    x = np.asarray(jax.jit(_dense_plan)(problem, progress))
    f, g = map(np.asarray, progress.dual.potentials(problem.epsilon))
    objective = f @ x.sum(1) + g @ x.sum(0) - x.sum()  # since c + log x = f + g
    error = np.linalg.norm(np.r_[x.sum(1), x.sum(0)] - 1)
    return [f"{value:.3g}" for value in (error, objective, np.linalg.norm(f[:, None] + g))]


def _dense_plan(problem: Problem, progress: Progress) -> Array:
    return problem.plan(progress.dual).todense()


def scales(settings: Settings) -> None:
    """the potentials of half the points as a start for all of them"""
    n = QUICK_SIZE if settings.quick else 5000
    cost = squared_distances(*turned_teapot(n, shuffled=False))
    solve = functools.partial(jaxot.solve, epsilon=_FINE_EPSILON, tol=1e-6)
    half = np.where(np.arange(n) < n // 2, 1.0, 0)
    coarse = solve(cost, half, half).check()
    f = np.min((cost - np.asarray(coarse.g))[:, : n // 2], axis=1)
    g = np.min(cost - f[:, None], axis=0)
    ones = np.ones(n)
    cold, warm = solve(cost, ones, ones).check(), solve(cost, ones, ones, init=(f, g)).check()
    shared = np.corrcoef(coarse.g[: n // 2], cold.g[: n // 2])[0, 1]
    header("n", "correlation of g", "of the start with g", "steps, cold", "steps, warm")
    row(
        f"{n // 2} to {n}",
        f"{shared:.4f}",
        f"{np.corrcoef(g, cold.g)[0, 1]:.4f}",
        cold.steps,
        warm.steps,
    )
