"""What a training step costs: values, gradients and memory, beside OTT-JAX."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxot
from benchmarks.harness import (
    WITH_PEERS,
    fastest,
    main,
    measure,
    note,
    peak_gigabytes,
    standard_pair,
    target,
    timed,
)
from benchmarks.problems import squared_distances

TOL = 1e-3
Loss = Callable[[Array, Array], tuple[Array, Any]]
"""From two clouds to their divergence, and the potentials of the transport between them."""


def relative_error(actual: Any, expected: Any, floor: float = 0.0) -> float:
    return float(np.linalg.norm(actual - expected) / np.maximum(np.linalg.norm(expected), floor))


def our_loss(epsilon: float, tol: float) -> Loss:
    def loss(x: Array, y: Array) -> tuple[Array, Any]:
        value, (across, *_) = jaxot.divergence(x, y, epsilon=epsilon, tol=tol, full=True)
        return value, (across.f, across.g)

    return loss


def ott_loss(epsilon: float, **settings: Any) -> Loss:
    from ott.tools.sinkhorn_divergence import sinkdiv

    def loss(x: Array, y: Array) -> tuple[Array, Any]:
        options = {"threshold": TOL, "max_iterations": 10_000} | settings
        output: Any
        value, output = sinkdiv(x, y, epsilon=epsilon, solve_kwargs=options)
        shift = epsilon * np.float32(np.log(len(x)))  # OTT's potentials include the weights
        return value, [potential + shift for potential in output.potentials[0]]

    return loss


def ott_settings(modes: list[str]) -> dict[str, dict[str, Any]]:
    """The accelerations that OTT-JAX documents. All use the envelope gradient.

    Its threshold is on one marginal, and with momentum the other is off as well.
    """
    ott = importlib.import_module("ott.solvers.linear.acceleration")
    accelerations: dict[str, dict[str, Any]] = {
        "plain": {},
        "checked every sweep": {"inner_iterations": 1},
        "adaptive momentum": {"momentum": ott.Momentum(start=30), "threshold": TOL / 2},
        "later adaptive momentum": {"momentum": ott.Momentum(start=100), "threshold": TOL / 2},
        "momentum 1.8": {"momentum": ott.Momentum(value=1.8), "threshold": TOL / 2},
        "Anderson": {"anderson": ott.AndersonAcceleration(memory=5)},
    }
    return {
        f"OTT-JAX, {mode}, {name}": {"lse_mode": mode == "log", "use_danskin": True} | settings
        for mode in modes
        for name, settings in accelerations.items()
    }


def training_step(loss: Loss) -> Callable[[Any, Any], Any]:
    return jax.jit(jax.value_and_grad(loss, has_aux=True))


def race_divergence(x: Any, y: Any, epsilon: float, at_least: float, modes: list[str]) -> None:
    costs = squared_distances(x.astype(float), y.astype(float))
    exact = np.asarray(training_step(our_loss(epsilon, 1e-9))(x.astype(float), y.astype(float))[1])
    jax.config.update("jax_enable_x64", False)
    clouds = jnp.asarray(x), jnp.asarray(y)

    def errors(result: Any) -> tuple[float, float]:
        (_, (f, g)), gradient = jax.tree.map(np.float64, result)
        with np.errstate(all="ignore"):
            plan = np.exp((f[:, None] + g - costs) / epsilon) / costs.size
            marginal = sum(np.abs(plan.sum(axis) - 1 / len(x)).sum() for axis in (0, 1))
        return marginal, relative_error(gradient, exact)

    def accurate(result: Any) -> bool:
        marginal, gradient = errors(result)
        note(f"marginal error {marginal:.2e} and gradient {gradient:.1e} off, for:")
        return bool(marginal <= 1.25 * TOL)  # rounding the potentials to float32 adds a little

    def call(loss: Loss) -> Callable[[], Any]:
        return functools.partial(training_step(loss), *clouds)

    ours = timed("value and gradient", call(our_loss(epsilon, TOL)), repeats=30)
    assert accurate(ours.result)
    note(f"jaxot: {ours}")
    if not WITH_PEERS:
        return
    rivals = {name: call(ott_loss(epsilon, **given)) for name, given in ott_settings(modes).items()}
    theirs = fastest(rivals, accurate, repeats=30, budget=0.5)
    target("speed against OTT-JAX", theirs.best / ours.best, at_least=at_least)


def standard_problem(relative_epsilon: float) -> tuple[Any, Any, float]:
    x, y = (cloud.astype(np.float32) for cloud in standard_pair(512))
    return x, y, float(relative_epsilon * squared_distances(np.float64(x), np.float64(y)).mean())


def divergence_smooth() -> None:
    """Value and gradient of divergence, n = 512, float32, epsilon 5e-2 of the mean cost."""
    race_divergence(*standard_problem(5e-2), at_least=2, modes=["log", "kernel"])


def divergence_sharp() -> None:
    """Value and gradient of divergence, n = 512, float32, epsilon 1e-3 of the mean cost."""
    race_divergence(
        *standard_problem(1e-3), at_least=20, modes=["log"]
    )  # its kernel mode underflows here


def plan_loss(cost: Array, probe: Array, epsilon: Array, a: Any = None, b: Any = None) -> Array:
    return jnp.sum(jaxot.solve(cost, a, b, epsilon=epsilon).plan() * probe)


def plan_gradient() -> None:
    """The gradient of sum(plan * W) in the costs, forward pass included, n = 1000."""
    costs = squared_distances(*standard_pair(1000))
    probe = np.random.default_rng(1).normal(size=costs.shape)
    functions = {"forward": jax.jit(plan_loss), "both": jax.jit(jax.value_and_grad(plan_loss))}
    for dtype in "float64", "float32":
        for relative_epsilon in 5e-2, 1e-2, 1e-3:
            inputs = [
                jnp.asarray(v, dtype) for v in (costs, probe, relative_epsilon * costs.mean())
            ]
            work = f"{dtype}, epsilon {relative_epsilon:g}"
            forward, both = (
                timed(f"{work}, {passes}", functools.partial(function, *inputs), 15, 1.0)
                for passes, function in functions.items()
            )
            assert np.isfinite(both.result[1]).all()
            note(f"{work}: forward {forward}, with gradient {both}")
            target("time against the forward pass", both.best / forward.best, at_most=2)


def float32_accuracy() -> None:
    """Float32 gradients against float64, n = 128, default settings, the worst of 50 seeds."""
    n = 128

    @jax.jit
    def gradients(cost: Array, probe: Array, epsilon: Array, a: Array, b: Array) -> list[Array]:
        of_value = jax.grad(lambda cost: jaxot.solve(cost, a, b, epsilon=epsilon).value)
        return [of_value(cost), jax.grad(plan_loss)(cost, probe, epsilon, a, b)]

    def errors(seed: int, relative_epsilon: float, padding: tuple[int, int]) -> list[float]:
        costs = squared_distances(*standard_pair(n, seed))
        probe = np.random.default_rng([seed, 1]).normal(size=costs.shape)
        epsilon = relative_epsilon * costs.mean()
        weights = [(np.arange(n) >= unused) / (n - unused) for unused in padding]
        single = [np.float32(part) for part in (costs, probe, epsilon, *weights)]
        found, exact = gradients(*single), gradients(*map(np.float64, single))
        floors = 0, 5e-3 / (n * epsilon)  # of the gradient of one evenly shared pair of rows
        return list(map(relative_error, found, exact, floors))

    for relative_epsilon, bound in (1e-3, 0.3), (1e-4, 1):
        paddings = (0, 0), (20, 20), (20, 9)
        worst = np.max([errors(s, relative_epsilon, p) for s in range(50) for p in paddings], 0)
        for name, error in zip(("value", "sum(plan * W)"), worst, strict=True):
            target(f"{name} at epsilon {relative_epsilon:g}", 100 * error, at_most=bound, unit="%")


def large_gradient() -> None:
    """Value and gradient of divergence, n = 20,000, float32, default settings."""
    jax.config.update("jax_enable_x64", False)
    x, y = (jnp.asarray(cloud, "float32") for cloud in standard_pair(20_000))
    step = jax.jit(jax.value_and_grad(jaxot.divergence))
    ours = timed("value and gradient", lambda: step(x, y), 2, 20)
    # Moving a cloud changes the divergence by the square of the distance between the means.
    assert relative_error(ours.result[1].sum(0), 2 * (x.mean(0) - y.mean(0))) < 1e-2
    target("peak memory", peak_gigabytes(), at_most=1, unit=" GB")
    summed = jax.jit(lambda x, y: jnp.exp(-80 * jaxot.sqeuclidean(x[:, None], y)).sum(1))
    one_pass = measure(lambda: summed(x, y))
    note(f"jaxot: {ours}; one exp-and-sum over all pairs: {one_pass}")
    target("time in such passes", ours.best / one_pass.best, at_most=20)


def embeddings() -> None:
    """Value and gradient of solve, 10,000 points in 128 dimensions, float32, default settings."""
    random = np.random.default_rng(0)
    x, y = (jnp.asarray(random.normal(size=(10_000, 128)) + k / 4, "float32") for k in range(2))

    def stored(x: Array, y: Array) -> Array:
        return jnp.sum(x**2, 1)[:, None] + jnp.sum(y**2, 1) - 2 * x @ y.T

    def race(name: str, cost: Callable[[Array, Array], Any]) -> float:
        step = jax.jit(jax.value_and_grad(lambda x, y: jaxot.solve(cost(x, y)).value))
        timing = timed(name, lambda: step(x, y), 2, 20)
        note(f"{name}: {timing}, value {timing.result[0]:.6g}, {peak_gigabytes():.2f} GB so far")
        return timing.best

    blockwise = race("Points", jaxot.Points)
    race("the cosine", functools.partial(jaxot.Points, metric=jaxot.cosine))
    target("time against a stored matrix", blockwise / race("stored", stored), at_most=1.5)


def digits() -> None:
    """Value and gradient of divergence, 128 of scikit-learn's digits a side, epsilon 1, float32."""
    from sklearn.datasets import load_digits

    pixels = np.random.default_rng(0).permutation(load_digits().data / 16)
    race_divergence(
        np.float32(pixels[:128]), np.float32(pixels[128:256]), 1.0, 4, ["log", "kernel"]
    )


def line() -> None:
    """emd between 200,000 and 150,000 numbers."""
    random = np.random.default_rng(0)
    p, q = random.normal(size=200_000), random.uniform(size=150_000)
    ours = timed("emd", lambda: jaxot.emd(jaxot.Points(p, q)).value, 20)
    note(f"jaxot: {ours}")
    if WITH_PEERS:
        import ot

        theirs = measure(lambda: ot.emd2_1d(p, q), 20, compiles=False)
        assert relative_error(ours.result, theirs.result) < 1e-9
        note(f"POT: {theirs}")
        target("time against POT", ours.best / theirs.best, at_most=3)


if __name__ == "__main__":
    main(
        "benchmarks.training",
        divergence_smooth,
        divergence_sharp,
        plan_gradient,
        large_gradient,
        embeddings,
        digits,
        line,
        untimed=[float32_accuracy],
    )
