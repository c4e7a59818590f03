"""The paper's methods, and what it proves of them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from checks import clouds, squared_distances
from scipy.optimize import linear_sum_assignment

from benchmarks.magic import magic
from jaxot import balance, solve
from jaxot.costs.forms import Dense
from jaxot.engine.kernel import Kernel
from jaxot.engine.marginals import Marginal
from jaxot.engine.options import STEPS
from jaxot.transport.interior import Program, barrier_step, starting_point

N = 50
TIMES = 1 / 160, 1 / 80, 1 / 40, 1 / 20


@functools.partial(jax.jit, static_argnames="method")
def one_step(method, matrix, logs):
    """From the logarithms of all 2n scalings to the next ones, and the step size."""
    ones = Marginal(jnp.ones(N))
    kernel = Kernel(Dense(matrix), ones, ones, matrix.dtype, len(matrix))
    at, size = STEPS[method](kernel, kernel.scaled(*logs), jnp.array(1e-14), jnp.array(False))
    return jnp.stack([at.s, at.t]), size


def sums(matrix, logs):
    scaled = np.exp(logs[0])[:, None] * matrix * np.exp(logs[1])
    return scaled, np.r_[scaled.sum(1), scaled.sum(0)]


def from_ones(method, matrix, tol):
    """The iterates and the step sizes that reach the paper's error `tol`."""
    points, sizes = [np.zeros((2, N))], []
    while np.abs(sums(matrix, points[-1])[1] - 1).sum() > tol:
        logs, size = one_step(method, matrix, points[-1])
        points.append(np.asarray(logs))
        sizes.append(float(size))
        assert len(sizes) < 500
    return points, sizes


def exact_direction(matrix, logs):
    scaled, lines = sums(matrix, logs)
    hessian = np.diag(lines) + np.block([[0 * scaled, scaled], [scaled.T, 0 * scaled]])
    return (np.linalg.pinv(hessian) @ (1 - lines)).reshape(2, N)


@pytest.mark.parametrize(("n", "least"), [(20, 1910), (50, 22800), (250, 2911125), (51, None)])
def test_magic_squares(n, least):
    square = magic(n)
    assert sorted(square.ravel()) == list(range(1, n * n + 1))
    assert len({*square.sum(0), *square.sum(1), square.trace(), square[::-1].trace()}) == 1
    assert least in (None, square[linear_sum_assignment(square)].sum())


def test_sk_fits_the_rows_to_the_new_columns():
    matrix = np.exp(-magic(N) / 160)
    col = 1 / matrix.sum(0)
    logs, _ = one_step("sk", matrix, np.zeros((2, N)))
    np.testing.assert_allclose(np.exp(logs), [1 / (matrix @ col), col], rtol=1e-12)


@pytest.mark.parametrize(
    ("method", "change"), [("kr", np.expm1), ("lb", np.expm1), ("ne", np.array)]
)
def test_newton_steps_are_the_pseudo_inverse_ones(method, change):
    matrix = np.random.default_rng(0).uniform(size=(N, N)) / 20
    logs, size = one_step(method, matrix, np.zeros((2, N)))
    assert size == 1
    np.testing.assert_allclose(change(logs), exact_direction(matrix, np.zeros((2, N))), atol=2e-3)


def test_kr_stays_positive_where_its_full_step_would_not():
    matrix = np.exp(-magic(N) / 20)
    assert exact_direction(matrix, np.zeros((2, N))).min() < -1
    factors = np.exp(np.diff(from_ones("kr", matrix, 1e-5)[0], axis=0))
    assert factors.min() == pytest.approx(0.1)
    assert factors.max() == pytest.approx(3)


@pytest.mark.parametrize("t", TIMES)
@pytest.mark.parametrize("method", ["lb", "ne"])
def test_the_objective_falls_and_the_step_becomes_one(method, t):
    matrix = np.exp(-t * magic(N))
    points, sizes = from_ones(method, matrix, 1e-9)
    objectives = [sums(matrix, logs)[0].sum() - logs.sum() for logs in points]
    assert np.diff(objectives).max() < 1e-12
    assert sizes[-2:] == [1, 1]
    if method == "lb":
        assert np.exp(np.diff(points, axis=0)).min() > 0.0999
        np.testing.assert_allclose(one_step("kr", matrix, points[-3])[0], points[-2], atol=1e-12)


@pytest.mark.parametrize(
    ("method", "rho"),
    [("sk", None), ("kr", None), ("ne", None), ("lb", None), ("sk", 0.3), ("ne", 0.3)],
)
def test_the_methods_solve_transport_with_padding(method, rho):
    x, y, a, b = clouds(0)
    cost, b = squared_distances(x, y), b * (1 if rho is None else 1.5)
    if rho is None:
        expected = ot.sinkhorn(a, b, cost, 0.01, stopThr=1e-13, numItermax=100_000)
    else:
        expected = ot.sinkhorn_unbalanced(a, b, cost, 0.01, rho, stopThr=1e-13, numItermax=100_000)
    padded = np.pad(cost, (0, 1), constant_values=np.nan), np.r_[a, 0], np.r_[b, 0]
    plan = solve(*padded, epsilon=0.01, rho=rho, method=method).plan()
    np.testing.assert_allclose(plan, np.pad(expected, (0, 1)), atol=1e-7)


def balanced(logs, tol):
    """The scaled matrix and the logarithms of its scalings, by one padded program."""
    n = len(logs)
    scaling = balance(np.pad(logs, (0, 8 - n), constant_values=-np.inf), log=True, tol=tol)
    row, col = np.asarray(scaling.log_row[:n]), np.asarray(scaling.log_col[:n])
    return np.exp(row[:, None] + logs + col), np.r_[row, col]


@pytest.mark.parametrize("epsilon", [1, 1e-2, 1e-8])
def test_the_two_by_two_closed_form(epsilon):
    t = np.sqrt(epsilon)
    scaled, _ = balanced(np.log([[1, epsilon], [1, 1]]), 1e-13)
    np.testing.assert_allclose(scaled, np.array([[1, t], [t, 1]]) / (1 + t), rtol=1e-8)


@pytest.mark.parametrize("tol", [0.3, 1e-8])
@pytest.mark.parametrize("t", [1, 10, 1000])
def test_the_bound_on_the_duality_gap(t, tol):
    random = np.random.default_rng(t)
    support = sum(np.eye(7)[random.permutation(7)] for _ in range(3)) > 0
    cost = random.uniform(size=(7, 7))
    x, logs = balanced(np.where(support, -t * cost, -np.inf), tol)
    error = np.linalg.norm(np.r_[x.sum(1), x.sum(0)] - 1)
    gap = abs(np.sum(cost * x) - logs.sum() / t)
    bound = error * np.linalg.norm(logs / t) + support.sum() / (np.e * t)
    assert gap <= bound
    assert t > 1 or gap > bound / 2  # While the entries are near 1/e, the bound is sharp.


@jax.jit
def central_point(cost, t):
    """The paper's x and potentials on the barrier's central path, for sums of 1."""
    n = len(cost)
    program = Program.of(Dense(cost), jnp.ones(n), jnp.ones(n))
    start = starting_point(program)._replace(mu=n / t)
    at = jax.lax.fori_loop(0, 200, lambda _, at: barrier_step(program, at, 1.0), start)
    return n * program.weights * at.ratio, at.f, at.g


@pytest.mark.parametrize("t", [1.0, 30.0, 1000.0])
def test_the_barriers_gap_is_n_squared_over_t(t):
    cost = np.random.default_rng(0).uniform(size=(8, 8))
    x, f, g = map(np.asarray, central_point(cost, t))
    np.testing.assert_allclose([x.sum(0), x.sum(1)], 1, atol=1e-9)
    np.testing.assert_allclose(x * (cost - f[:, None] - g), 1 / t, rtol=1e-8)
    assert np.sum(cost * x) - f.sum() - g.sum() == pytest.approx(8**2 / t)


@pytest.mark.parametrize("seed", range(5))
def test_early_termination_gives_a_kkt_point(seed):
    cost, rows = np.random.default_rng(seed).uniform(size=(8, 8)), np.arange(8)
    for t in 2.0 ** np.arange(20):
        x, _, g = map(np.asarray, central_point(cost, t))
        cols = x.argmax(1)
        if len(set(cols)) == 8:
            break
    assert x[rows, cols].min() < 0.9  # It is early: the plan is still far from a permutation.
    f = cost[rows, cols] - g[cols]
    assert (cost - f[:, None] - g).min() > -1e-12
    assert cols.tolist() == linear_sum_assignment(cost)[1].tolist()
