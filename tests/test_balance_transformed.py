"""`balance` under grad, vmap and export."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import central_difference, equations, random_like, relative_error
from jax.experimental.sparse import BCOO

from jaxot import Edges, SolveError, Status, balance

# Two blocks, each with its own free factor, an empty row and an empty column.
PATTERN = np.array(
    [[1, 1, 0, 0, 0, 0], [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 0], [0, 0, 0, 1, 1, 0], [0] * 6]
)
I, J = np.nonzero(PATTERN)  # noqa: E741


def loss_of(scaling):
    parts = scaling.row[:4], scaling.col[:5], scaling.log_row[:4], scaling.log_col[:5]
    return sum(jnp.sum(jnp.sin(k + part * jnp.arange(len(part)))) for k, part in enumerate(parts))


def test_gradient_and_hessian_in_the_entries_and_the_sums():
    def loss(point):
        plan = jnp.zeros(PATTERN.shape).at[I, J].set(jnp.exp(point[1]))
        matrix = jnp.zeros(PATTERN.shape).at[I, J].set(jnp.exp(point[0]))
        return loss_of(balance(matrix, plan.sum(1), plan.sum(0), tol=1e-12))

    @jax.jit
    def derivatives(point, direction):
        def slope(point):
            value, gradient = jax.value_and_grad(loss)(point)
            return jnp.vdot(gradient, direction), (value, gradient)

        curvature, (value, gradient) = jax.grad(slope, has_aux=True)(point)
        return value, gradient, curvature

    point, direction = (random_like(np.zeros((2, len(I))), seed) / 2 for seed in (0, 1))
    _, gradient, curvature = derivatives(point, direction)
    slope, bend, _ = central_difference(lambda p: derivatives(p, direction), point, direction, 1e-3)
    assert relative_error(jnp.vdot(gradient, direction), slope) < 1e-6
    assert relative_error(curvature, bend) < 1e-5


def test_forward_derivative_of_a_symmetric_sparse_logarithm():
    pairs = np.argwhere(np.ones((4, 4)) - np.eye(4))

    def row(half):
        values = (half + half.T)[tuple(pairs.T)]
        matrix = BCOO((values, pairs), shape=(4, 4))
        return balance(matrix, log=True, symmetric=True, tol=1e-12, diff="forward").row

    pushed = jax.jit(lambda point, direction: jax.jvp(row, (point,), (direction,)))
    point, direction = (random_like(np.zeros((4, 4)), seed) for seed in (0, 1))
    expected = central_difference(lambda p: pushed(p, direction)[0], point, direction, 1e-3)
    assert relative_error(pushed(point, direction)[1], expected) < 1e-6


def test_each_member_of_a_batch_has_its_own_verdict():
    nan = np.nan
    members = {
        Status.CONVERGED: ([[1, 2, nan], [3, 4, nan], [nan] * 3], [1, 1, 0], [1, 1, 0]),
        Status.INFEASIBLE: ([[0, 1, 1], [1, 0, 0], [1, 0, 0]], [1, 1, 1], [1, 1, 1]),
        Status.NO_TOTAL_SUPPORT: ([[1, 0, 0], [2, 3, 0], [0, 0, 4]], [1, 1, 1], [1, 1, 1]),
        Status.MASS_MISMATCH: (np.ones((3, 3)), [1, 1, 1], [1, 1, 2]),
        Status.INVALID_INPUT: (1 - 2 * np.eye(3), [1, 1, 1], [1, 1, 1]),
    }
    batch = [np.array(part, float) for part in zip(*members.values(), strict=True)]

    @chex.assert_max_traces(1)
    def corner(matrix, rows, cols):
        scaling = balance(matrix, rows, cols)
        return scaling.row[0] * scaling.col[0], scaling

    batched = jax.jit(jax.vmap(jax.value_and_grad(corner, (0, 1, 2), has_aux=True)))
    batched(*(part[::-1] for part in batch))
    (value, scaling), gradients = batched(*batch)
    assert scaling.status.tolist() == list(members)
    assert value[0] == pytest.approx(0.449490, abs=1e-6)
    for gradient in gradients:
        assert np.isfinite(gradient[0]).all()
        assert not gradient[0, 2].any()
    assert np.isnan(value[3:]).all()
    assert np.isnan(gradients[0][3:]).any((1, 2)).all()
    assert np.transpose(scaling.vanishing()).tolist() == [[2, 1, 0]]
    with pytest.raises(SolveError, match=r"member \[1\].*INFEASIBLE"):
        scaling.check()


@pytest.mark.parametrize(
    ("method", "form"),
    [("auto", "edges"), ("sk", "dense"), ("kr", "dense"), ("ne", "edges"), ("lb", "dense")],
)
def test_float32_gradients_export_for_accelerators(method, form):
    def loss(values):
        index = jnp.arange(values.size, dtype=jnp.int32)
        edges = Edges(index // 200, index % 200, values.ravel(), values.shape)
        matrix = edges if form == "edges" else values
        return balance(matrix, method=method, symmetric=True, history=3).row.sum()

    gradient, values = jax.jit(jax.grad(loss)), jax.ShapeDtypeStruct((200, 200), np.float32)
    text = jax.export.export(gradient, platforms=("cuda", "tpu"))(values).mlir_module()
    assert "xf64" not in text  # With x64 on, Python's own numbers enter as float64 scalars.
    assert "callback" not in text
    for equation in equations(gradient.trace(values).jaxpr):
        if equation.primitive.name == "dot_general":
            assert set(equation.params["precision"]) == {jax.lax.Precision.HIGHEST}
