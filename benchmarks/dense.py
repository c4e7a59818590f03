"""`solve` and `assign` on dense problems, against OTT-JAX, POT, SciPy and optax."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import ot
from lapjv import lapjv
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear import acceleration, sinkhorn
from scipy.optimize import linear_sum_assignment

import jaxot
from benchmarks.harness import (
    WITH_PEERS,
    Timing,
    fastest,
    main,
    measure,
    note,
    standard_pair,
    target,
    timed,
)
from benchmarks.magic import magic
from benchmarks.problems import squared_distances


def standard_cost(n: int, seed: int = 0) -> np.ndarray:
    return squared_distances(*standard_pair(n, seed))


def marginal_error(plan: Any) -> float:
    plan = np.asarray(plan, np.float64)
    return sum(np.abs(plan.sum(axis) - 1 / plan.shape[1 - axis]).sum() for axis in (0, 1))


def time_solve(name: str, cost: jax.Array, epsilon: float, tol: float) -> Timing:
    timing = timed(name, lambda: jaxot.solve(cost, epsilon=epsilon, tol=tol), repeats=20)
    error = marginal_error(timing.result.check().plan())
    assert error <= tol
    note(f"jaxot: {timing}, {timing.result.steps} steps, error {error:.1e}")
    return timing


def time_ott(cost: jax.Array, epsilon: float, tol: float) -> tuple[Timing, Timing]:
    """OTT-JAX with its defaults, and at the best of its documented accelerations."""

    def sinkhorn_with(threshold: float = tol, **options: Any) -> Callable[[], Any]:
        solver = sinkhorn.Sinkhorn(threshold=threshold, max_iterations=50_000, **options)
        potentials = jax.jit(
            lambda c: solver(LinearProblem(Geometry(c, epsilon=epsilon))).potentials
        )
        return lambda: potentials(cost)

    def accurate(potentials: Any) -> bool:
        f, g = (np.asarray(side, np.float64) for side in potentials)
        return marginal_error(np.exp((f[:, None] + g - np.asarray(cost)) / epsilon)) <= 1.05 * tol

    momentum = acceleration.Momentum(start=30)
    default = fastest({"OTT-JAX, defaults": sinkhorn_with()}, accurate, budget=3)
    # Its threshold is on one marginal, and with momentum the other may be off as well.
    settings = {
        f"OTT-JAX, {name}, threshold {threshold:g}": sinkhorn_with(threshold, momentum=kind)
        for name, kind in (
            ("adaptive momentum", momentum),
            ("momentum 1.7", acceleration.Momentum(value=1.7)),
        )
        for threshold in (tol, tol / 2)
    }
    if cost.min(1).max() / epsilon < -np.log(np.finfo(cost.dtype).tiny) / 4:  # else it underflows
        settings["OTT-JAX, kernel mode"] = sinkhorn_with(lse_mode=False)
        settings["OTT-JAX, kernel mode and momentum"] = sinkhorn_with(
            lse_mode=False, momentum=momentum
        )
    return default, min(default, fastest(settings, accurate, budget=3), key=lambda t: t.best)


def against_ott(name: str, cost: jax.Array, epsilon: float, tol: float, goal: float) -> Timing:
    ours = time_solve(name, cost, epsilon, tol)
    if WITH_PEERS:
        default, tuned = time_ott(cost, epsilon, tol)
        note(f"{default.best / ours.best:.3g}x OTT-JAX with its defaults")
        target(f"{name}, against OTT-JAX at its best", tuned.best / ours.best, at_least=goal)
    return ours


def solve_moderate() -> None:
    """n = 1000, float64, error 1e-6, epsilon 1e-2 and 1e-5 of the mean cost"""
    cost, uniform = standard_cost(1000), np.full(1000, 1e-3)
    epsilon = 1e-2 * cost.mean()
    ours = against_ott("epsilon 1e-2", jnp.asarray(cost), epsilon, 1e-6, 25)
    tiny = time_solve("epsilon 1e-5", jnp.asarray(cost), 1e-5 * cost.mean(), 1e-6)
    target("time at 1e-5 over time at 1e-2", tiny.best / ours.best, at_most=12)
    if not WITH_PEERS:
        return

    def pot(method: str) -> Callable[[], Any]:
        # POT stops on the 2-norm; this is the loosest threshold that gives the L1 error.
        def run(stop: float) -> np.ndarray:
            return ot.sinkhorn(uniform, uniform, cost, epsilon, method, 1000, stop, warn=False)

        stops = 1e-7 / 1.5 ** np.arange(6)
        stop = next((s for s in stops if marginal_error(run(s)) <= 1e-6), stops[-1])
        return lambda: run(stop)

    settings = {f"POT {method}": pot(method) for method in ("sinkhorn", "sinkhorn_stabilized")}
    peer = fastest(settings, lambda plan: marginal_error(plan) <= 1e-6, compiles=False, budget=1)
    target("epsilon 1e-2, against POT", peer.best / ours.best, at_least=3)


def solve_small_epsilon() -> None:
    """n = 1000, float64, error 1e-6, epsilon 1e-3 of the mean cost"""
    cost = standard_cost(1000)
    against_ott("epsilon 1e-3", jnp.asarray(cost), 1e-3 * cost.mean(), 1e-6, 60)


def solve_float32() -> None:
    """float32, error 1e-3, epsilon 5e-2 of the mean cost"""
    jax.config.update("jax_enable_x64", False)
    for n in (256, 1024):
        cost = standard_cost(n)
        against_ott(f"n = {n}", jnp.asarray(cost), 5e-2 * float(cost.mean()), 1e-3, 2)


def assert_optimal(cost: Any, result: jaxot.Assignment, tol: float) -> None:
    """Check from outside that the potentials prove the matchings of square costs optimal."""
    cost, f, g = (np.asarray(part, np.float64) for part in (cost, result.check().f, result.g))
    cols = np.asarray(result.cols)
    assert (np.sort(cols) == np.arange(cols.shape[-1])).all()
    total = np.take_along_axis(cost, cols[..., None], -1).sum((-2, -1))
    bound = g.sum(-1) + (cost - g[..., None, :]).min(-1).sum(-1)
    for claim in result.total, f.sum(-1) + g.sum(-1), bound:
        np.testing.assert_allclose(claim, total, rtol=tol)


def time_assign(name: str, cost: np.ndarray) -> Timing:
    on_device = jnp.asarray(cost)
    ours = timed(name, lambda: jaxot.assign(on_device))
    assert_optimal(cost, ours.result, 1e-9)
    note(f"jaxot: {ours}")
    return ours


def time_scipy(cost: np.ndarray, ours: Timing) -> Timing:
    scipy = measure(lambda: linear_sum_assignment(cost), compiles=False)
    np.testing.assert_allclose(ours.result.total, cost[scipy.result].sum(), rtol=1e-12)
    note(f"SciPy: {scipy}")
    return scipy


def assign_points() -> None:
    """the standard pair, n = 1024"""
    cost, ones = standard_cost(1024), np.ones(1024)
    ours = time_assign("n = 1024", cost)
    if not WITH_PEERS:
        return
    scipy = time_scipy(cost, ours)
    pot = measure(lambda: ot.emd2(ones, ones, cost, numItermax=10**9), compiles=False)
    np.testing.assert_allclose(ours.result.total, pot.result, rtol=1e-9)
    note(f"POT: {pot}")
    target("against SciPy", scipy.best / ours.best, at_least=6)
    target("against POT", pot.best / ours.best, at_least=2.5)


def assign_batch() -> None:
    """32 standard pairs of n = 256, float32"""
    jax.config.update("jax_enable_x64", False)
    costs = jnp.asarray(np.stack([standard_cost(256, seed) for seed in range(32)]))
    batched, hungarian = (
        jax.jit(jax.vmap(f)) for f in (jaxot.assign, optax.assignment.hungarian_algorithm)
    )
    ours = timed("vmap", lambda: batched(costs))
    assert_optimal(costs, ours.result, 1e-4)
    note(f"jaxot: {ours}")
    if not WITH_PEERS:
        return
    peer = measure(lambda: hungarian(costs))
    totals = [cost[linear_sum_assignment(cost)].sum() for cost in np.asarray(costs, np.float64)]
    np.testing.assert_allclose(ours.result.check().total, totals, rtol=1e-5)
    note(f"optax: {peer}")
    target("against optax", peer.best / ours.best, at_least=4)


def assign_unstructured() -> None:
    """uniform random costs and magic squares"""
    uniform = np.random.default_rng(0).random((2000, 2000))
    for name, cost in (
        ("uniform", uniform),
        ("magic(1950)", magic(1950).astype(float)),
        ("magic(2500)", magic(2500).astype(float)),
    ):
        ours = time_assign(name, cost)
        if WITH_PEERS:
            scipy = time_scipy(cost, ours)
            target(f"{name}, time over SciPy's", ours.best / scipy.best, at_most=3)
        if WITH_PEERS and cost is uniform:
            peer = measure(lambda: lapjv(uniform, force_doubles=True)[0], compiles=False)
            np.testing.assert_array_equal(ours.result.cols, peer.result)
            note(f"lapjv, in float64: {peer}")
            note(f"lapjv, in float32: {measure(lambda: lapjv(uniform)[0], compiles=False)}")
            target("against lapjv", peer.best / ours.best, at_least=1.2)


if __name__ == "__main__":
    cases = solve_moderate, solve_small_epsilon, solve_float32
    main("benchmarks.dense", *cases, assign_points, assign_batch, assign_unstructured)
