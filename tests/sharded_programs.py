"""Run by test_sharding.py in a process of its own, since JAX fixes its devices at the start.

Each program runs sharded and on one device, and what was seen is printed as a line of JSON.
"""

import contextlib
import functools
import json
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
from checks import clouds, relative_error, squared_distances
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy.optimize import linear_sum_assignment

import jaxot
from jaxot.costs import blockwise as forms
from jaxot.costs import lazy
from jaxot.transport.distortion import starts

X, Y, A, B = clouds(0, 200, 152, 3)
COLLECTIVE = r"= (\S+|\(.*?\)) (?:all-reduce|all-gather|all-to-all|collective-permute)\("


def largest(shapes):
    """The most entries that any array in this text of a program has."""
    sizes = re.findall(r"[a-z]\d*\[([\d,]+)\]", shapes)
    return max((math.prod(map(int, size.split(","))) for size in sizes), default=0)


def dense(cost, a):
    def loss(cost, a):
        solution = jaxot.solve(cost, a, B, epsilon=5e-3)
        return solution.transport_cost + solution.apply(Y)[:, 0].var(), solution.plan()

    return jax.value_and_grad(loss, (0, 1), has_aux=True)(cost, a)


def points(x, a):
    return jax.value_and_grad(
        lambda x: jaxot.solve(jaxot.Points(x, Y), a, B, rho=1.0).transport_cost
    )(x)


def divergence(x, a):
    return jax.value_and_grad(lambda x, y: jaxot.divergence(2 * x, y, a, B), (0, 1))(x, Y)


def gromov(x, a):
    def loss(x):
        return jaxot.gromov(jaxot.Points(x, x), jaxot.Points(Y, Y), a, B, tol=1e-10).value

    return jax.value_and_grad(loss)(x[:, :2])


def registrations(sources, targets):
    fits = jax.vmap(lambda x, y: jaxot.register(x, y, search="local"))(sources, targets)
    return fits.transform.matrix, fits.status


def arguments_of(program):
    if program is registrations:
        sources = np.random.default_rng(0).normal(size=(4, 40, 2)) * [1, 0.4]
        return sources, sources @ [[0.99, 0.14], [-0.14, 0.99]] + 1
    return squared_distances(X, Y) if program is dense else X, A


@functools.cache
def on_one_device(program):
    return jax.jit(program).lower(*arguments_of(program)).compile()


def observe(program, axis_type, context):
    mesh = jax.make_mesh((4,), ("rows",), (axis_type,))
    rows = NamedSharding(mesh, PartitionSpec("rows"))
    given = arguments_of(program)
    sharded = jax.device_put(given, rows)
    alone = on_one_device(program)
    with jax.set_mesh(mesh) if context else contextlib.nullcontext():
        together = jax.jit(program).lower(*sharded).compile()
    text = together.as_text()
    return {
        "error": relative_error(jax.device_get(together(*sharded)), alone(*given)),
        "memory": together.memory_analysis().temp_size_in_bytes
        / alone.memory_analysis().temp_size_in_bytes,
        "largest array": largest(text),
        "largest message": largest(" ".join(re.findall(COLLECTIVE, text))),
    }


def eagerly():
    mesh = jax.make_mesh((4,), ("rows",))
    x = jax.device_put(X, NamedSharding(mesh, PartitionSpec("rows")))
    together, alone = (jaxot.solve(jaxot.Points(x, Y)).check() for x in (x, X))
    outputs = [(s.plan(), s.apply(Y), jnp.dot(s.f, A), s.value) for s in (together, alone)]
    return {
        "error": relative_error(*jax.device_get(outputs)),
        "rows of a shard": outputs[0][0].addressable_shards[0].data.shape[0],
    }


def assignment():
    """Sharded by jit alone, so that tracing sees no mesh."""
    rows = NamedSharding(jax.make_mesh((4,), ("rows",), (AxisType.Auto,)), PartitionSpec("rows"))
    cost = squared_distances(X[:20], Y[:20])
    total = jax.jit(lambda cost: jaxot.assign(cost).total, in_shardings=rows)(cost)
    return {"error": relative_error(jax.device_get(total), cost[linear_sum_assignment(cost)].sum())}


def mapped():
    """A cloud on each device of a `shard_map`, and a target whose gradient sums over them."""
    mesh, rows, whole = jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"), PartitionSpec()
    x, y = X[:20].reshape(4, 5, 3), Y[:6]

    def loss(x, y):
        cost = squared_distances(x, y)
        return jaxot.solve(cost, rho=1.0).log_plan()[0, 1] + jaxot.assign(cost).total

    def total(x, y):
        return jax.lax.psum(loss(x[0], y), "rows")

    slope = functools.partial(jax.value_and_grad, argnums=(0, 1))
    spread = functools.partial(jax.shard_map, mesh=mesh, in_specs=(rows, whole))
    programs = {
        "gradient inside": spread(slope(total), out_specs=(whole, (rows, whole))),
        "gradient outside": slope(spread(total, out_specs=whole)),
    }
    alone = jax.jit(slope(lambda x, y: jax.lax.map(lambda x: loss(x, y), x).sum()))(x, y)
    x = jax.device_put(x, NamedSharding(mesh, rows))
    return {
        name: relative_error(jax.device_get(jax.jit(program)(x, y)), alone)
        for name, program in programs.items()
    }


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    seen = {"eager": eagerly(), "assignment": assignment(), "shard_map": mapped()}
    for axis_type in AxisType.Auto, AxisType.Explicit:
        for program in dense, divergence:
            seen[f"{program.__name__} {axis_type.name}"] = observe(program, axis_type, False)
    seen["registrations"] = observe(registrations, AxisType.Explicit, context=False)
    forms.STORED_ENTRIES, lazy._BLOCK_ENTRIES = 0, 64 * len(X)
    jax.clear_caches()
    on_one_device.cache_clear()
    seen["blockwise points Auto"] = observe(points, AxisType.Auto, context=True)
    seen["blockwise divergence Explicit"] = observe(divergence, AxisType.Explicit, context=True)
    starts._SAMPLE = 32
    seen["gromov"] = observe(gromov, AxisType.Explicit, context=True)
    print(json.dumps(seen))


if __name__ == "__main__":
    main()
