"""Every public solver under jit, vmap and grad, and exported for accelerators."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import B, L, clouds, equations, squared_distances
from jax.extend import source_info_util
from numpy.testing import assert_allclose

import jaxot
from jaxot import Edges, Grid, Points, Status


class Solver(NamedTuple):
    """A call on two weighted clouds, and a differentiable number from its result."""

    call: Callable
    number: Callable


def as_edges(x, y):
    rows, cols = np.indices((len(x), len(y)), np.int32).reshape(2, -1)
    return Edges(rows, cols, squared_distances(x, y).ravel(), (len(x), len(y)))


def without_nan(points, weights):
    """The tests' own arithmetic must not carry NaN from padding into gradients."""
    return jnp.where(weights[:, None] > 0, points, 0)


def costs(x, y, a, b):
    return squared_distances(without_nan(x, a), without_nan(y, b))


def cost_of(result):
    return result.transport_cost


def value_of(result):
    return result.value


SGD, PROBE = optax.sgd(0.3), np.array([[0.3, 0.8]], np.float32)
SOLVERS = {
    "solve": Solver(lambda x, y, a, b: jaxot.solve(Points(x, y), a, b), cost_of),
    "solve with rho": Solver(
        lambda x, y, a, b: jaxot.solve(costs(x, y, a, b), a, b, rho=0.5), cost_of
    ),
    "solve with a rho for each side": Solver(
        lambda x, y, a, b: jaxot.solve(Points(x, y), a, b, rho=(np.inf, 0.5)),
        lambda result: result.log_plan()[0, 1] + result.marginals[1][0],
    ),
    "solve with mass": Solver(
        lambda x, y, a, b: jaxot.solve(Points(x, y, jaxot.cosine), a, b, mass=0.6, epsilon=0.05),
        lambda result: result.map(PROBE).sum() + result.potential(PROBE).sum() + result.value,
    ),
    "solve on edges": Solver(
        lambda x, y, a, b: jaxot.solve(as_edges(without_nan(x, a), without_nan(y, b)), a, b),
        cost_of,
    ),
    "solve on a support": Solver(
        lambda x, y, a, b: jaxot.solve(Points(x, y), a, b, epsilon=2e-3, support=5), cost_of
    ),
    "divergence": Solver(
        lambda x, y, a, b: jaxot.divergence(x, y, a, b, full=True), lambda result: result[0]
    ),
    "assign": Solver(
        lambda x, y, a, b: jaxot.assign(Points(x, y), row_mask=a > 0, col_mask=b > 0),
        lambda result: result.total,
    ),
    "emd": Solver(lambda x, y, a, b: jaxot.emd(Points(x, y), a, b, gap=1e-7), value_of),
    "emd with mass": Solver(
        lambda x, y, a, b: jaxot.emd(Points(x, y), a, b, mass=0.6, gap=1e-7), value_of
    ),
    "emd on a line": Solver(lambda x, y, a, b: jaxot.emd(Points(x[:, 0], y[:, 0]), a, b), value_of),
    "sliced": Solver(
        lambda x, y, a, b: jaxot.sliced(x, y, a, b, key=jax.random.key(0), projections=4), jnp.sum
    ),
    "soft_rank": Solver(lambda x, y, a, b: jaxot.soft_rank(x[:5, 0], epsilon=0.3), jnp.var),
    "solve on a grid": Solver(
        lambda x, y, a, b: jaxot.solve(Grid(x[:2, 0], y[:2, 0]), a[:4], b[:4], rho=1.0), cost_of
    ),
    "barycenter": Solver(
        lambda x, y, a, b: jaxot.barycenter(Points(x, y[:5]), [a, a**2 / jnp.sum(a**2)]),
        lambda result: result.mass[0] + result.value,
    ),
    "free_barycenter": Solver(
        lambda x, y, a, b: jaxot.free_barycenter([x, y], [a, b], init=y[:2]),
        lambda result: result.points[0, 0],
    ),
    "gromov": Solver(
        lambda x, y, a, b: jaxot.gromov(Points(x, x), Points(y, y), a, b, tol=1e-9),
        lambda result: result.distortion,
    ),
    "balance": Solver(
        lambda x, y, a, b: jaxot.balance(-costs(x, y, a, b), a, b, log=True),
        lambda result: result.log_row[0] + result.log_col[0],
    ),
    "procrustes": Solver(
        lambda x, y, a, b: jaxot.procrustes(
            x, y, a[:, None] * b * (1 + jnp.eye(len(a), len(b), dtype=a.dtype))
        ),
        lambda transform: transform.matrix[1, 0],
    ),
    "fit_map": Solver(
        lambda x, y, a, b: jaxot.fit_map(
            jnp.add, jnp.zeros(2, x.dtype), x, y, a, b, optimizer=SGD, steps=2, epsilon=1.0
        ),
        lambda result: result.params[0],
    ),
}


def evaluate(solver, x, y, a, b):
    """The number, the status, and the gradient in `x`."""

    def number(x):
        result = solver.call(x, y, a, b)
        reporting = result[1][0] if isinstance(result, tuple) else result
        return solver.number(result), getattr(reporting, "status", None)

    (value, status), gradient = jax.value_and_grad(number, has_aux=True)(x)
    return value, status, gradient


def padded(problem, n=7, m=9):
    def pad(array, size, fill):
        widths = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
        return np.pad(array, widths, constant_values=fill)

    return [
        pad(*triple) for triple in zip(problem, (n, m, n, m), (np.nan, np.nan, 0, 0), strict=True)
    ]


def stacked(problems):
    return [np.stack(parts) for parts in zip(*problems, strict=True)]


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "fit_map"])
def test_a_ragged_batch_with_a_bad_member(name):
    solver, small, bad = SOLVERS[name], clouds(1, 5, 6), clouds(2)
    bad[0][1, 0] = np.nan
    chex.clear_trace_counter()
    batched = jax.jit(jax.vmap(chex.assert_max_traces(lambda *p: evaluate(solver, *p), n=1)))
    members = [padded(small), clouds(0), bad]
    values, statuses, gradients = batched(*stacked(members))

    value, _, gradient = jax.jit(functools.partial(evaluate, solver))(*small)
    assert_allclose(values[0], value, rtol=1e-6, equal_nan=False)
    assert_allclose(gradients[0], np.pad(gradient, [(0, 2), (0, 0)]), atol=1e-6, equal_nan=False)
    assert np.abs(gradient).max() > 1e-3 and np.isfinite(gradients[1]).all()
    assert np.isnan(values[2]) and np.isnan(gradients[2]).any()
    if statuses is not None:
        assert statuses.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID_INPUT]
    assert_allclose(batched(*stacked(members[::-1]))[0], values[::-1], rtol=1e-12)


def assert_fit_for_accelerators(function, *arguments):
    """Float32 throughout, though x64 is on; no call to the host; products at full precision."""
    program = jax.jit(function)
    text = jax.export.export(program, platforms=("cuda", "tpu"))(*arguments).mlir_module()
    assert "callback" not in text and "outfeed" not in text
    for equation in equations(program.trace(*arguments).jaxpr.jaxpr):
        where = source_info_util.summarize(equation.source_info)
        for array in (output.aval for output in equation.outvars):
            is_python_number = array.weak_type and not array.shape  # the compiler folds these
            assert array.dtype != jnp.float64 or is_python_number, where
        if equation.primitive.name == "dot_general":
            assert set(equation.params["precision"] or [None]) == {jax.lax.Precision.HIGHEST}, where


def shapes(n, m):
    return [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((n, 2), (m, 2), (n,), (m,))]


LARGE = ["solve", "solve on a support", "divergence", "assign", "emd", "gromov"]


@pytest.mark.parametrize(
    ("name", "n"), [(name, 20) for name in SOLVERS] + [(name, 20_000) for name in LARGE]
)
def test_value_and_gradient_export_for_accelerators(name, n):
    assert_fit_for_accelerators(functools.partial(evaluate, SOLVERS[name]), *shapes(n, n + 1))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.astype(jnp.float64).sum(),
        lambda x: x @ x.T,
        lambda x: jax.pure_callback(np.sin, jax.typeof(x), x),
    ],
)
def test_the_check_of_exports_can_fail(function):
    with pytest.raises((AssertionError, ValueError, NotImplementedError)):
        assert_fit_for_accelerators(function, shapes(3, 3)[0])


def test_results_out_of_vmap_keep_working():
    two = np.pad(B, (0, 1), constant_values=np.nan), *[np.array([0.5, 0.5, 0])] * 2
    unequal = L[0], L[1], 2 * L[2]
    batch = jax.vmap(lambda *problem: jaxot.solve(*problem, epsilon=1.0))(
        *stacked([L, two, unequal])
    )
    plans, v = np.asarray(batch.plan()), np.arange(9.0).reshape(3, 3)
    assert_allclose(plans[0], jaxot.solve(*L, epsilon=1.0).plan())
    assert_allclose(np.diag(plans[1]), [0.3655292893, 0.3655292893, 0])
    assert batch.transport_cost[1] == pytest.approx(0.2689414214)
    assert_allclose(batch.apply(v), np.einsum("bij,bj->bi", plans, v))
    assert_allclose(batch.apply_transpose(v[0]), v[0] @ plans)
    assert batch.converged.tolist() == [True, True, False]
    with pytest.raises(jaxot.SolveError, match=r"batch member \[2\].*1 for the rows and 2"):
        batch.check()
    assert_allclose(jax.tree.map(lambda leaf: leaf[0], batch).check().plan(), plans[0])


def test_epsilon_may_be_traced_or_batched():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def diagonal(epsilon):
        return jaxot.solve(B, epsilon=epsilon).plan()[0, 0]

    expected = [0.3655293, 0.4403985]
    assert_allclose([diagonal(1.0), diagonal(0.5)], expected, rtol=1e-6)
    nested = jax.vmap(jax.vmap(lambda epsilon: jaxot.solve(B, epsilon=epsilon)))
    assert_allclose(nested(np.array([[1.0, 0.5]])).plan()[0, :, 0, 0], expected, rtol=1e-6)


def test_a_metric_made_anew_at_each_call_compiles_once(caplog):
    x, y, a, b = clouds(0)

    def value(scale):
        return jaxot.solve(Points(x, y, lambda p, q: jnp.sum(scale * (p - q) ** 2)), a, b).value

    ones, twos = jnp.ones(2), 2 * jnp.ones(2)
    first = value(ones)
    with jax.log_compiles():
        second = value(twos)
    assert second == pytest.approx(2 * float(first)) and "solve_checked" not in caplog.text
