"""Derivatives of entropic transport, against closed forms and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import (
    B,
    central_difference,
    clouds,
    equations,
    random_like,
    relative_error,
    squared_distances,
)

import jaxot
from benchmarks.harness import standard_pair
from jaxot.engine import attempts, implicit

N, M = 7, 9
PROBES = random_like({"plan": np.zeros((N, M)), "u": np.zeros(N), "v": np.zeros((M, 2))}, 0)
PAIRS = np.nonzero(np.add.outer(np.arange(N), np.arange(M)) % 4)


@pytest.fixture(autouse=True)
def without_a_retry(monkeypatch):
    """The derivative is the same whichever attempt found the answer, and one compiles faster."""
    monkeypatch.setattr(attempts, "THOROUGH", attempts.Effort(search=True, retry=False))


def outputs(solution):
    """One number from each differentiable output."""
    u, v = PROBES["u"], PROBES["v"]
    return jnp.stack(
        [
            solution.value,
            solution.transport_cost,
            solution.f @ u,
            solution.g @ v[:, 0],
            jnp.sum(solution.plan() * PROBES["plan"]),
            u @ solution.apply(v).sum(1),
            solution.apply_transpose(u) @ v[:, 1],
        ]
    )


def solved(params, tol=None, **options):
    """Solve the problem that `params` describes. Each of its leaves can be varied freely."""
    a, b = params["a"], params["b"]
    if "values" in params:
        cost = jaxot.Edges(*PAIRS, params["values"], (N, M))
    elif "C" in params:
        cost = params["C"]
    elif "A" in params:
        cost = jaxot.Points(
            params["x"], params["y"], lambda p, q: jnp.sum((params["A"] @ (p - q)) ** 2)
        )
    else:
        cost = jaxot.Points(params["x"], params["y"])
    b = b if "rho" in params else b * a.sum() / b.sum()
    return jaxot.solve(
        cost, a, b, epsilon=params["epsilon"], rho=params.get("rho"), tol=tol, **options
    )


def problem(kind, seed, relative_epsilon):
    x, y, a, b = clouds(seed, N, M)
    costs = squared_distances(x, y)
    extra = {
        "array": {"C": costs},
        "points": {"x": x, "y": y},
        "edges": {"values": costs[PAIRS]},
        "metric and rho": {"x": x, "y": y, "A": np.eye(2) + 0.1, "rho": 0.3},
    }
    params = {"a": a, "b": b, "epsilon": relative_epsilon * costs.mean()} | extra[kind]
    return jax.tree.map(jnp.asarray, params)


def direction(params, name, seed):
    """A change of one parameter that is about as large as the scale on which the plan moves."""
    scale = params[name] if name in ("a", "b", "rho") else params["epsilon"]
    return jax.tree.map(jnp.zeros_like, params) | {name: scale * random_like(params[name], seed)}


def along(jacobian, change):
    return sum(jnp.tensordot(jacobian[name], change[name], change[name].ndim) for name in change)


def assert_close(actual, expected, rtol, floor):
    """Each entry is right to `rtol`, or to `floor` where finite differences resolve no more."""
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=floor, equal_nan=False)


@jax.jit
def exact_outputs(params):
    return outputs(solved(params, tol=1e-14))


@pytest.mark.parametrize("kind", ["array", "edges", "metric and rho"])
def test_every_output_in_every_input_against_finite_differences(kind):
    jacobian = jax.jit(jax.jacrev(lambda params: outputs(solved(params))))
    for seed in range(4):
        for relative_epsilon in (1, 3e-2, 1e-3):
            params = problem(kind, seed, relative_epsilon)
            found = jacobian(params)
            for name in params:
                change = direction(params, name, seed)
                expected = central_difference(exact_outputs, params, change, 1e-4)
                assert_close(along(found, change), expected, 1e-6, 1e-9)


def test_forward_mode_agrees_with_finite_differences():
    @jax.jit
    def tangent(params, change):
        return jax.jvp(lambda p: outputs(solved(p, diff="forward")), (params,), (change,))[1]

    for relative_epsilon in (1, 1e-3):
        params = problem("metric and rho", 5, relative_epsilon)
        for name in params:
            change = direction(params, name, 1)
            expected = central_difference(exact_outputs, params, change, 1e-4)
            assert_close(tangent(params, change), expected, 1e-6, 1e-9)


def mixed_loss(params, **options):
    return outputs(solved(params, **options)) @ jnp.arange(1.0, 8.0)


@pytest.mark.parametrize(
    ("kind", "order", "step"), [("points", "jvp", 3e-4), ("metric and rho", "grad", 8e-4)]
)
def test_second_derivatives_against_finite_differences(kind, order, step):
    gradient = jax.jit(jax.grad(functools.partial(mixed_loss, tol=1e-14)))

    @jax.jit
    def curvature(params, change, init):
        first = jax.grad(functools.partial(mixed_loss, init=init))
        if order == "jvp":
            return jax.jvp(first, (params,), (change,))[1]
        return jax.grad(lambda params: along(first(params), change))(params)

    for seed in range(3):
        for relative_epsilon in (0.3, 1e-2, 1e-3):
            params = problem(kind, seed, relative_epsilon)
            solution = solved(params)
            for name in params:
                change = direction(params, name, seed)
                expected = central_difference(gradient, params, change, step)
                for init in (solution.f, solution.g), (jnp.zeros(N), jnp.zeros(M)):
                    assert relative_error(curvature(params, change, init), expected, 1e-2) < 1e-4


def test_gradient_of_the_value_is_the_plan():
    gradient = jax.grad(lambda cost: jaxot.solve(cost, epsilon=1.0).value)(B)
    np.testing.assert_allclose(gradient, 0.3655292893 - B * (2 * 0.3655292893 - 0.5), rtol=1e-8)


@pytest.mark.parametrize(("warm", "diff"), [(False, "reverse"), (True, "forward")])
def test_hessian_of_the_value_in_closed_form(warm, diff):
    init = jaxot.solve(B, epsilon=1.0) if warm else None

    @jax.jit
    @jax.hessian
    def hessian(cost, epsilon):
        return jaxot.solve(cost, epsilon=epsilon, init=init, diff=diff).value

    assert hessian(B, 1.0)[0, 0, 0, 0] == pytest.approx(-0.0491529833, rel=1e-8)
    signs = np.multiply.outer(1 - 2 * B, 1 - 2 * B)
    for epsilon in (1.0, 0.1, 0.04, 0.03, 0.01, 1e-3):  # the two pairs lose touch on the way
        size = np.exp(-1 / epsilon) / (1 + np.exp(-1 / epsilon)) ** 2 / (4 * epsilon)
        assert_close(hessian(B, epsilon), -size * signs, 1e-6, 1e-9)


def test_plans_near_a_permutation_have_finite_and_right_derivatives():
    def loss(cost, epsilon):
        return jnp.sum(jaxot.solve(cost, epsilon=epsilon, tol=1e-14).plan() * PROBES["plan"][:, :N])

    gradient, hessian = jax.jit(jax.grad(loss)), jax.jit(jax.hessian(loss))
    for seed in range(10):
        costs = squared_distances(*clouds(seed, N, N)[:2])
        epsilon, change = 1e-3 * costs.mean(), random_like(costs, seed)
        first = functools.partial(gradient, epsilon=epsilon)
        expected = central_difference(first, costs, change, 1e-3 * epsilon)
        found = jnp.tensordot(hessian(costs, epsilon), change, 2)
        assert relative_error(found, expected, 1e-4 / epsilon**2) < 1e-4


def test_a_large_plan_keeps_float64_accuracy_through_its_float32_solve(monkeypatch):
    monkeypatch.undo()  # The differences need converged plans, and the sharpest takes a retry.
    costs = squared_distances(*standard_pair(370))
    probe, change = random_like((costs, costs), 0)

    @jax.jit
    @jax.value_and_grad
    def loss(cost, epsilon):
        return jnp.sum(jaxot.solve(cost, epsilon=epsilon, tol=1e-13).plan() * probe)

    for epsilon in costs.mean() * np.array([1e-2, 1e-3, 1e-4]):
        at_epsilon = functools.partial(loss, epsilon=epsilon)
        expected = central_difference(at_epsilon, costs, change, 1e-2 * epsilon)[0]
        assert_close(jnp.sum(at_epsilon(costs)[1] * change), expected, 1e-6, 0)


def test_forbidden_pairs_and_padding_get_zero_gradients():
    def loss(cost, a, b):
        solution = jaxot.solve(cost, a, b, epsilon=0.05)
        return solution.value + solution.transport_cost + solution.f[0] + solution.plan()[1, 2]

    x, y, a, b = clouds(0, N - 1, M - 2)
    costs = squared_distances(x, y)
    costs[0, 0], costs[2, 3] = np.inf, 1e30
    padded = np.pad(costs, [(0, 1), (0, 2)], constant_values=np.nan)
    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))
    bare, found = gradient(costs, a, b), gradient(padded, np.pad(a, (0, 1)), np.pad(b, (0, 2)))
    assert bare[0][0, 0] == bare[0][2, 3] == 0
    for alone, leaf in zip(bare, found, strict=True):
        widths = [(0, more) for more in np.subtract(leaf.shape, alone.shape)]
        assert_close(leaf, np.pad(alone, widths), 1e-6, 1e-12)


def test_blockwise_points_have_the_derivatives_of_stored_costs(blockwise):
    params = problem("points", 0, 3e-2)
    change = random_like(params, 1)

    def both_orders(params):
        return jax.jvp(jax.grad(mixed_loss), (params,), (change,))

    def gradient(params):
        dense = {"C": squared_distances(params["x"], params["y"])}
        return mixed_loss(params | dense, tol=1e-14)

    gradient = jax.jit(jax.grad(gradient))
    first, second = jax.jit(both_orders)(params)
    assert relative_error(first, gradient(params)) < 1e-6
    assert relative_error(second, central_difference(gradient, params, change, 1e-6)) < 1e-4


def test_the_default_epsilon_and_the_start_are_constants():
    def loss(cost, init):
        solution = jaxot.solve(cost, init=init)
        return solution.value + solution.epsilon + solution.marginal_error, solution.plan()

    costs = squared_distances(*clouds(0)[:2])
    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    (in_cost, in_init), plan = gradient(costs, (jnp.ones(N), jnp.ones(M)))
    np.testing.assert_allclose(in_cost, plan, rtol=1e-12)
    assert not in_init[0].any() and not in_init[1].any()


@pytest.mark.parametrize("metric", [jaxot.sqeuclidean, jaxot.euclidean])
def test_coincident_points_have_a_zero_gradient(metric):
    def loss(x):
        solution = jaxot.solve(jaxot.Points(x, jnp.ones((1, 2)), metric))
        return solution.value + solution.transport_cost + solution.f[0]

    np.testing.assert_array_equal(jax.jit(jax.grad(loss))(jnp.ones((1, 2))), 0)


def count(primitive, function, *arguments):
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    return sum(equation.primitive.name == primitive for equation in equations(program))


def test_the_value_needs_no_backward_solve_and_nothing_is_unrolled():
    def value(cost, max_steps=None):
        return jaxot.solve(cost, epsilon=1.0, max_steps=max_steps).value

    def entry(cost, max_steps):
        return jaxot.solve(cost, epsilon=1.0, max_steps=max_steps).plan()[0, 0]

    def saved(max_steps):
        pull_back = jax.eval_shape(lambda c: jax.vjp(lambda c: entry(c, max_steps), c)[1], B)
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert count("while", jax.grad(value), B) == count("while", value, B)
    assert count("while", jax.grad(lambda cost: entry(cost, None)), B) > count("while", value, B)
    assert saved(10) == saved(10_000) < 100 * B.size


def test_a_derivative_that_cannot_be_computed_is_nan():
    """At epsilon 0.01 the two pairs exchange 1e-44, far too little to tie their potentials."""

    @jax.jit
    def gradients(epsilon, scale):
        def both(cost):
            solution = jaxot.solve(cost, epsilon=epsilon)
            return scale * jnp.stack([solution.f[0], solution.plan()[0, 1]])

        return jax.jacrev(both)(B)

    of_potential, of_plan = gradients(0.01, 1.0)
    assert jnp.isnan(of_potential).all()
    np.testing.assert_allclose(of_plan, 0, atol=1e-30)
    assert jnp.isnan(gradients(1.0, jnp.nan)).all()
    for scale in (1e-200, 1e200):
        assert_close(gradients(1.0, scale) / scale, gradients(1.0, 1.0), 1e-9, 0)


def test_a_backward_solve_that_runs_out_of_steps_is_nan(monkeypatch):
    costs = squared_distances(*clouds(0, 20, 21)[:2])
    monkeypatch.setattr(implicit, "_MAX_CG", 1)
    gradient = jax.jit(jax.grad(lambda cost: jaxot.solve(cost, epsilon=3e-3).transport_cost))
    assert jnp.isnan(gradient(costs)).all()


@jax.jit
def value_and_plan_gradients(cost, a, b, probe, epsilon):
    def both(cost):
        solution = jaxot.solve(cost, a, b, epsilon=epsilon)
        return jnp.stack([solution.value, jnp.sum(solution.plan() * probe)])

    return jax.jacrev(both)(cost)


@pytest.mark.parametrize(("relative_epsilon", "bound"), [(1e-3, 3e-3), (1e-4, 1e-2)])
@pytest.mark.parametrize("padding", [(0, 0), (20, 20), (20, 9)])
def test_float32_gradients_against_float64(relative_epsilon, bound, padding):
    n = 128
    a, b = ((np.arange(n) >= unused) / (n - unused) for unused in padding)
    for seed in range(20):
        costs = squared_distances(*standard_pair(n, seed))
        epsilon = relative_epsilon * costs.mean()
        single = [np.float32(part) for part in (costs, a, b, random_like(costs, seed), epsilon)]
        found = value_and_plan_gradients(*single)
        expected = value_and_plan_gradients(*(np.float64(part) for part in single))
        assert found.dtype == jnp.float32
        assert relative_error(found[0], expected[0]) < bound
        # One pair of rows that share two columns evenly gives a gradient of 1 / (n epsilon).
        assert relative_error(found[1], expected[1], 5e-3 / (n * epsilon)) < bound


def test_gradients_in_weights_that_span_many_orders():
    for seed in range(5):
        x, y, *_ = clouds(seed, 30, 30)
        a, b = 10 ** np.random.default_rng(seed).uniform(-10, 0, (2, 30))
        costs = squared_distances(x, y)
        single = [np.float32(part) for part in (costs, a / a.sum(), b / b.sum())]
        found = weight_gradients(*single)
        expected = weight_gradients(*(np.float64(part) for part in single))
        assert_close(np.array(found), np.array(expected), 1e-2, 1e-3)


@jax.jit
@functools.partial(jax.grad, argnums=(1, 2))
def weight_gradients(cost, a, b):
    return jaxot.solve(cost, a, b, epsilon=0.02).transport_cost
