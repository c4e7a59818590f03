"""Inputs and independent references shared by the tests of entropic transport."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.flatten_util import ravel_pytree

ROOT = Path(__file__).parent.parent
B = np.array([[0.0, 1.0], [1.0, 0.0]])
LINE = np.arange(3.0)
L = (LINE[:, None] - LINE) ** 2, np.array([0.5, 0.3, 0.2]), np.array([0.2, 0.3, 0.5])


def clouds(seed, n=7, m=9, d=2):
    """Two clouds and their uneven weights of total 1."""
    random = np.random.default_rng(seed)
    x, y = random.uniform(size=(n, d)), random.normal(size=(m, d)) * 0.25 + 0.6
    a, b = random.uniform(0.5, 1.5, n), random.uniform(0.5, 1.5, m)
    return x, y, a / a.sum(), b / b.sum()


def squared_distances(x, y):
    return ((x[:, None] - y) ** 2).sum(-1)


def relative_error(actual, expected, floor=0.0):
    actual, expected = (np.asarray(ravel_pytree(tree)[0], float) for tree in (actual, expected))
    return np.linalg.norm(actual - expected) / max(np.linalg.norm(expected), floor)


def central_difference(function, point, direction, step):
    """The derivative along `direction`, with an error of fourth order in `step`."""

    def at(k):
        return function(jax.tree.map(lambda p, d: p + k * step * d, point, direction))

    return jax.tree.map(
        lambda *v: (8 * (v[0] - v[1]) - (v[2] - v[3])) / (12 * step), at(1), at(-1), at(2), at(-2)
    )


def random_like(tree, seed):
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: jnp.asarray(random.normal(size=np.shape(leaf))), tree)


def equations(jaxpr):
    """Every equation of a program, those of its loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def run_together(environment, *commands, folder=ROOT, timeout=600):
    """Run Python with each list of arguments at once, and return what each printed."""
    environment = {key: value for key, value in environment.items() if "proxy" not in key.lower()}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": folder}
    processes = [
        subprocess.Popen([sys.executable, *command], env=environment, **options)
        for command in commands
    ]
    try:
        printed = [process.communicate(timeout=timeout) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (output, errors) in zip(processes, printed, strict=True):
        assert process.returncode == 0, output + errors
    return [output for output, _ in printed]


def gaussian(bins, mean, deviation):
    """A histogram whose tails fall as far as they like."""
    weights = np.exp(-0.5 * ((np.arange(bins) - mean) / deviation) ** 2)
    return weights / weights.sum()
