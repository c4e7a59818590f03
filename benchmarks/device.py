"""Each solver and its gradient on JAX's default device, checked and timed against the CPU.

It needs only the required dependencies, and exits with 1 if an answer differs or a solver fails.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxot
from benchmarks.harness import measure, note, standard_pair
from jaxot.cli.demo import sea_shell

EPSILON, TOL = 0.01, 1e-4
VALUE_SLACK, GRADIENT_SLACK = (
    2e-3,
    2e-2,
)  # Two runs may each be off by emd's gap, and pick other ties.


class Work(NamedTuple):
    """`solve` gives a number and whether it converged. It is differentiated in the first input."""

    solve: Callable[..., tuple[Array, Array]]
    inputs: tuple[np.ndarray, ...]
    rival: Callable[..., Array] | None = None


def distances(x: Array, y: Array) -> Array:
    return jaxot.sqeuclidean(x[:, None], y)


def sinkhorn(x: Array, y: Array) -> Array:
    """The value of `solve`, by plain sweeps in the log domain."""
    logits = distances(x, y) / -EPSILON

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        f = -jax.nn.logsumexp(logits + state[1], 1, 1 / len(y))
        g = -jax.nn.logsumexp(logits + f[:, None], 0, 1 / len(x))
        return f, g, jnp.abs(jnp.expm1(state[1] - g)).mean(), state[3] + 1

    start = jnp.zeros(len(x)), jnp.zeros(len(y)), jnp.inf, 0
    f, g, *_ = lax.while_loop(lambda state: (state[2] > TOL) & (state[3] < 10_000), sweep, start)
    return EPSILON * (f.mean() + g.mean())


def hungarian(cost: Array) -> Array:
    return cost[optax.assignment.hungarian_algorithm(cost)].sum()


def answer(result: Any, number: Array) -> tuple[Array, Array]:
    return number, result.converged.all()


def solve(x: Array, y: Array) -> tuple[Array, Array]:
    result = jaxot.solve(jaxot.Points(x, y), epsilon=EPSILON, tol=TOL)
    return answer(result, result.value)


def divergence(x: Array, y: Array) -> tuple[Array, Array]:
    value = jaxot.divergence(x, y, epsilon=EPSILON)
    return value, jnp.isfinite(value)


def emd(x: Array, y: Array) -> tuple[Array, Array]:
    result = jaxot.emd(jaxot.Points(x, y[:400]))
    return answer(result, result.value)


def assign(x: Array, y: Array) -> tuple[Array, Array]:
    result = jaxot.assign(jaxot.Points(x, y))
    return answer(result, result.total)


def assign_batch(costs: Array) -> tuple[Array, Array]:
    result = jax.vmap(jaxot.assign)(costs)
    return answer(result, result.total.sum())


def balance(x: Array, y: Array) -> tuple[Array, Array]:
    result = jaxot.balance(jnp.exp(-10 * distances(x, y)))
    return answer(result, result.log_row.mean() + result.log_col.mean())


def register(x: Array, y: Array) -> tuple[Array, Array]:
    result = jaxot.register(x, y)
    return answer(result, jnp.sum(result.transform(jnp.ones(3)) ** 2))


def works() -> dict[str, Work]:
    random = np.random.default_rng(0)
    shell = sea_shell(4096, random)
    return {
        "solve, 2,048 points": Work(solve, standard_pair(2048), sinkhorn),
        "divergence, 2,048 points": Work(divergence, standard_pair(2048)),
        "emd, 512 x 400 points": Work(emd, standard_pair(512)),
        "assign, 512 points": Work(
            assign, standard_pair(512), lambda x, y: hungarian(distances(x, y))
        ),
        "assign, 8,192 points": Work(assign, standard_pair(8192)),
        "vmap(assign), 16 of 100 x 50": Work(
            assign_batch, (random.random((16, 100, 50)),), lambda c: jax.vmap(hungarian)(c).sum()
        ),
        "balance, 1,024 x 1,024": Work(balance, standard_pair(1024)),
        "register, 4,096 points": Work(register, (shell, shell[:, [1, 2, 0]] + 1)),
    }


def check(name: str, found: Any, expected: Any, slack: float) -> bool:
    error = np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)
    note(f"{name} differs by {error:.1e}" + ("" if error <= slack else ": FAILED"))
    return bool(error <= slack)


def is_right(work: Work) -> bool:
    """Run it on the CPU and on the default device, in float32, and report."""
    both, results = jax.jit(jax.value_and_grad(work.solve, has_aux=True)), []
    for device in jax.devices("cpu")[0], jax.devices()[0]:
        inputs = jax.device_put([np.float32(part) for part in work.inputs], device)
        timing = measure(lambda inputs=inputs: both(*inputs), repeats=3, budget=2)
        (value, converged), gradient = jax.device_get(timing.result)
        note(f"{device.device_kind}: {timing}" + ("" if converged else ", not converged: FAILED"))
        results.append((value, gradient, converged))
    (expected, slope, _), (value, gradient, _) = results
    checks = [converged for *_, converged in results]
    checks.append(check("the value", value, expected, VALUE_SLACK))
    checks.append(check("the gradient", gradient, slope, GRADIENT_SLACK))
    if work.rival:
        rival = jax.jit(work.rival)
        timing = measure(lambda: rival(*inputs), repeats=3, budget=2)
        note(f"{'Sinkhorn' if work.rival is sinkhorn else 'optax'}, the value alone: {timing}")
        checks.append(check("its value", timing.result, value, VALUE_SLACK))
    return all(checks)


def main() -> None:
    if jax.default_backend() == "cpu":
        print("JAX finds no accelerator, so the CPU is compared only with itself and the rivals.")
    failed = []
    for name, work in works().items():
        print(f"{name}: value and gradient", flush=True)
        failed += [name] * (not is_right(work))
    sys.exit(f"Failed: {'; '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
