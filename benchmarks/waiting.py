"""What users wait for: first calls, sizes that change, and the command from its start to its end.

Every first call and every run of a command has a fresh process, with the bytecode that an
installation leaves. Rivals take turns, and each keeps the best of its rounds.
"""

import compileall
import inspect
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import linear_sum_assignment

import jaxot
from benchmarks import compare
from benchmarks.harness import (
    WITH_PEERS,
    data_folder,
    in_turn,
    main,
    measure,
    note,
    seconds,
    standard_pair,
    target,
)
from benchmarks.problems import squared_distances
from benchmarks.registration import open3d_described, open3d_fit, open3d_pipeline
from benchmarks.shapes import degrees_between, posed_scan
from benchmarks.training import TOL, ott_loss, relative_error
from tests.compilations import compilations

RELEASE = "b63f2d1"
ROUNDS = int(os.environ.get("JAXOT_ROUNDS", 3))
PATIENCE = 100  # Seconds, after which a series of calls is given up.
EPSILON = 0.01
INSTALLED = Path(jaxot.__file__).parents[1]
"""The folder that holds the package under test, which in a comparison may be an earlier one."""

OPEN3D_SCRIPT = f"""
import json, sys
import numpy as np
import open3d
from typing import Any
{"".join(map(inspect.getsource, (open3d_described, open3d_fit, open3d_pipeline)))}
x, y = (np.asarray(open3d.io.read_point_cloud(path).points) for path in sys.argv[1:])
print(json.dumps({{"matrix": open3d_pipeline(x, y, 0.005).tolist()}}))
"""


def python(*arguments: Any, parent: Path = INSTALLED, **variables: str) -> tuple[float, str]:
    """The seconds and the output of a process that imports the `jaxot` in the folder `parent`."""
    compileall.compile_dir(parent / "jaxot", quiet=1)
    unset = "PYTHONDONTWRITEBYTECODE", "JAX_ENABLE_COMPILATION_CACHE", "JAX_COMPILATION_CACHE_DIR"
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= {"PYTHONPATH": f"{parent}{os.pathsep}{compare.ROOT}", **variables}
    command, start = [sys.executable, "-P", *map(str, arguments)], time.perf_counter()
    output = subprocess.check_output(command, env=environment, text=True)
    return time.perf_counter() - start, output


def fresh(trial: Callable[[str], float], rival: str, parent: Path = INSTALLED) -> float:
    """What `trial(rival)`, a function of this module, returns in a process of its own."""
    script = f"from benchmarks import waiting; print(waiting.{trial.__name__}({rival!r}))"
    return float(python("-c", script, parent=parent)[1])


def race(
    trial: Callable[[str], float], peer: str, at_most: float, parent: Path = INSTALLED
) -> None:
    """The first call of jaxot, against that of a peer or of the jaxot in the folder `parent`."""
    rivals = {"jaxot": INSTALLED} | ({peer: parent} if WITH_PEERS else {})
    rounds = [[fresh(trial, *rival) for rival in rivals.items()] for _ in range(ROUNDS)]
    best = dict(zip(rivals, np.min(rounds, 0), strict=True))
    note(", ".join(f"{name}: {seconds(value)}" for name, value in best.items()))
    compare.record("jaxot", "first call, s", best["jaxot"])
    if WITH_PEERS:
        target(f"time over {peer}'s", best["jaxot"] / best[peer], at_most=at_most)


def first_call(function: Callable[..., Any], *inputs: Any) -> tuple[float, Any]:
    """Seconds and result. JAX has compiled before, so that its own start counts for nobody."""
    jax.jit(jnp.negative)(1.0).block_until_ready()
    timing = measure(lambda: function(*inputs), repeats=0, compiles=False)
    return timing.first, timing.result


def series(
    problems: Iterable[Sequence[Any]], solve: Callable[..., Any], verify: Callable[..., None]
) -> tuple[list[float], list[int]]:
    """The seconds and the compilations of each call, until patience runs out."""
    times: list[float] = []
    counts = []
    for problem in problems:
        with compilations() as compiled:
            timing = measure(lambda problem=problem: solve(*problem), repeats=0, compiles=False)
        verify(timing.result, *problem)
        times.append(timing.best)
        counts.append(len(compiled))
        if sum(times) > PATIENCE:
            break
    note(
        f"{len(times)} calls in {seconds(sum(times))}: the first {seconds(times[0])}, the median "
        f"{seconds(np.median(times))}; {np.count_nonzero(counts)} compiled, {sum(counts)} programs"
    )
    compare.record("a call", "mean, ms", 1e3 * np.mean(times))
    return times, counts


def least_totals(costs: Any) -> list[float]:
    return [cost[linear_sum_assignment(cost)].sum() for cost in np.asarray(costs, np.float64)]


def assign_sizes() -> None:
    """2,000 plain calls of assign, each side's size random in 1 to 199"""
    random = np.random.default_rng(0)
    problems = ([random.random(random.integers(1, 200, 2))] for _ in range(2000))

    def verify(result: jaxot.Assignment, cost: np.ndarray) -> None:
        cols = np.asarray(result.check().cols)
        rows = np.flatnonzero(cols >= 0)
        assert len(cols) == len(cost) and len(set(cols[rows])) == len(rows) == min(cost.shape)
        totals = [cost[rows, cols[rows]].sum(), float(result.total)]
        np.testing.assert_allclose(totals, 2 * least_totals([cost]), rtol=1e-9)

    times, _ = series(problems, jaxot.assign, verify)
    target("calls done", len(times) / 20, at_least=100, unit="%")
    target("time over the first call's", sum(times) / times[0], at_most=15)


def assert_balanced(plan: Any, tol: float) -> None:
    plan = np.asarray(plan, np.float64)
    assert sum(np.abs(plan.sum(axis) - 1 / plan.shape[1 - axis]).sum() for axis in (0, 1)) <= tol


def solve_sizes() -> None:
    """200 plain calls of solve(Points).plan(), each side's size random in 500 to 1,500"""
    sizes = np.random.default_rng(0).integers(500, 1501, (200, 2))
    pairs = (standard_pair(1500, seed) for seed in range(len(sizes)))
    problems = ((x[:n], y[:m]) for (x, y), (n, m) in zip(pairs, sizes, strict=True))

    def verify(plan: Any, x: np.ndarray, y: np.ndarray) -> None:
        assert plan.shape == (len(x), len(y))
        assert_balanced(plan, 1e-6)

    solve, points = jaxot.solve, jaxot.Points
    times, counts = series(problems, lambda x, y: solve(points(x, y)).plan(), verify)
    target(f"calls done in {PATIENCE} s", len(times) / 2, at_least=100, unit="%")
    target("compilations", sum(counts), at_most=8, unit="")


def thinned_scans(n: int, m: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Samples of bun045 in a random pose and of bun000, and the true pose."""
    x, y, truth = posed_scan(data_folder(), "bun045", seed)
    random = np.random.default_rng(seed)
    return random.permutation(x)[:n], random.permutation(y)[:m], truth


def assert_posed(matrix: Any, truth: np.ndarray) -> None:
    assert degrees_between(np.asarray(matrix)[:3, :3], truth[:3, :3]) < 0.5


def register_sizes() -> None:
    """30 calls of register, each side's size random in 17,000 to 21,000"""
    sizes = np.random.default_rng(0).integers(17_000, 21_001, (30, 2))
    problems = (thinned_scans(n, m, seed) for seed, (n, m) in enumerate(sizes))

    def verify(result: jaxot.Registration, x: np.ndarray, y: np.ndarray, truth: np.ndarray) -> None:
        assert result.check().matches.shape == (len(x),)
        assert_posed(result.transform.matrix, truth)

    register = jaxot.register
    times, counts = series(problems, lambda x, y, _: register(x, y), verify)
    target("calls done", 100 * len(times) / len(sizes), at_least=100, unit="%")
    target("calls that compile", np.count_nonzero(counts), at_most=4, unit="")


def single_pair(n: int) -> list[jax.Array]:
    return [jax.device_put(cloud.astype(np.float32)) for cloud in standard_pair(n)]


def solve_trial(rival: str) -> float:
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import linear

    solve, points = jaxot.solve, jaxot.Points

    def ours(x: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
        solution = solve(points(x, y), epsilon=EPSILON, tol=TOL)
        return solution.f, solution.g

    def theirs(x: jax.Array, y: jax.Array) -> list[jax.Array]:
        potentials = linear.solve(PointCloud(x, y, epsilon=EPSILON), threshold=TOL).potentials
        return [potential + EPSILON * np.log(len(x)).item() for potential in potentials]

    clouds = single_pair(1000)
    first, (f, g) = first_call(jax.jit(ours if rival == "jaxot" else theirs), *clouds)
    costs = squared_distances(*clouds)
    reduced = np.float64(f)[:, None] + np.float64(g) - costs
    assert_balanced(np.exp(reduced / EPSILON) / costs.size, 1.25 * TOL)
    return first


def first_solve() -> None:
    """The first call of solve(Points) under jit, n = 1,000, float32"""
    race(solve_trial, "OTT-JAX", at_most=2)


def gradient_trial(rival: str) -> float:
    divergence, peer = jaxot.divergence, ott_loss(EPSILON)

    def loss(x: jax.Array, y: jax.Array) -> jax.Array:
        return divergence(x, y, epsilon=EPSILON) if rival == "jaxot" else peer(x, y)[0]

    x, y = single_pair(512)
    first, gradient = first_call(jax.jit(jax.grad(loss)), x, y)
    # Moving a cloud changes the divergence by the square of the distance between the means.
    assert relative_error(gradient.sum(0), 2 * (x.mean(0) - y.mean(0))) < 1e-2
    return first


def first_gradient() -> None:
    """The first call of grad(divergence) under jit, n = 512, float32"""
    race(gradient_trial, "OTT-JAX", at_most=2)


def uniform_costs(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).random(shape, np.float32)


def batch_trial(rival: str) -> float:
    costs = uniform_costs(16, 100, 50)
    solver = jaxot.assign if rival == "jaxot" else optax.assignment.hungarian_algorithm
    first, result = first_call(jax.jit(jax.vmap(solver)), jax.device_put(costs))
    totals = result.check().total if rival == "jaxot" else costs[np.c_[:16], *result].sum(1)
    np.testing.assert_allclose(totals, least_totals(costs), rtol=1e-5)
    return first


def first_batch() -> None:
    """The first call of vmap(assign) under jit, 16 of 100 x 50, float32"""
    race(batch_trial, "optax", at_most=2.5)


def register_trial(rival: str) -> float:
    jax.config.update("jax_enable_x64", True)
    x, y, truth = thinned_scans(20_000, 20_000, 0)
    first, result = first_call(jaxot.register, x, y)
    assert_posed(result.check().transform.matrix, truth)
    return first


def first_register() -> None:
    """The first call of register, 20,000 points a side"""
    with tempfile.TemporaryDirectory() as folder:
        compare.export(RELEASE, Path(folder))
        race(register_trial, RELEASE, at_most=0.5, parent=Path(folder))


def register_files(source: str, target: str, *program: str, **variables: str) -> float:
    """The seconds of a program that reads two bunny scans and prints the pose between them."""
    folder = data_folder() / "bunny"
    paths = folder / f"{source}.ply", folder / f"{target}.ply"
    taken, output = python(*program, *paths, **variables)
    there, back = (
        np.eye(4) if name == "bun000" else np.loadtxt(folder / f"{name}_to_bun000.txt")
        for name in (source, target)
    )
    assert_posed(json.loads(output)["matrix"], np.linalg.inv(back) @ there)
    return taken


def command() -> None:
    """jaxot register on bun045 and bun000 with an empty cache, again, and on chin and bun315"""
    runs = {
        "first run": (("bun045", "bun000"), 10),
        "second run": (("bun045", "bun000"), 3.5),
        "other scans": (("chin", "bun315"), 3.5),
    }
    ours: dict[str, list[float]] = {run: [] for run in runs}
    theirs: dict[tuple[str, str], list[float]] = {scans: [] for scans, _ in runs.values()}
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            for run, (scans, _) in runs.items():
                program = "-m", "jaxot", "register", "--json"
                ours[run].append(register_files(*scans, *program, XDG_CACHE_HOME=cache))
                if WITH_PEERS:
                    theirs[scans].append(register_files(*scans, "-c", OPEN3D_SCRIPT))
    note(f"jaxot --help: {seconds(min(python('-m', 'jaxot', '--help')[0] for _ in range(5)))}")
    for run, (scans, at_most) in runs.items():
        note(f"{run}: {seconds(min(ours[run]))}")
        compare.record(run, "the process, s", min(ours[run]))
        if WITH_PEERS:
            peer = min(theirs[scans])
            target(f"time over Open3D's {seconds(peer)}", min(ours[run]) / peer, at_most=at_most)


def small_batches() -> None:
    """Warm vmap(assign) under jit against a loop over SciPy, float32"""
    jax.config.update("jax_enable_x64", False)
    batched = jax.jit(jax.vmap(jaxot.assign))
    for shape, at_most in ((4096, 8, 8), 1), ((16, 100, 50), 2):
        work, costs = "{} of {} x {}".format(*shape), uniform_costs(*shape)
        on_device, doubles = jax.device_put(costs), np.float64(costs)  # SciPy works in float64.
        totals = batched(on_device).check().total
        np.testing.assert_allclose(totals, least_totals(costs), rtol=1e-5)
        calls = lambda c=on_device: batched(c), lambda c=doubles: [*map(linear_sum_assignment, c)]
        ours, scipy = in_turn(calls, 3)
        note(f"{work}: jaxot {seconds(ours)}, SciPy {seconds(scipy)}")
        compare.record(work, "warm, ms", 1e3 * ours)
        target("time over SciPy's", ours / scipy, at_most=at_most)


if __name__ == "__main__":
    main(
        "benchmarks.waiting",
        *(assign_sizes, solve_sizes, register_sizes),
        *(first_solve, first_gradient, first_batch, first_register, command, small_batches),
    )
