"""Plain calls are padded to a few sizes, which shows in nothing but the compilations saved."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import ot
import pytest
from compilations import compilations
from scipy.spatial.distance import cdist

import jaxot
from jaxot.cli.demo import sea_shell
from jaxot.core.buckets import bucket, buckets

FORMS = ["array", "points", "edges"]


def problem(form, n, m):
    """A cost as JAX arrays, with which any slip compiles, and its matrix."""
    rng = np.random.default_rng(n)
    x, y = rng.normal(size=(n, 2)), rng.normal(size=(m, 2))
    matrix = cdist(x, y, "sqeuclidean")
    edges = jaxot.Edges(*np.indices((n, m)).reshape(2, -1), matrix.ravel(), (n, m))
    cost = {"array": matrix, "points": jaxot.Points(x, y), "edges": edges}[form]
    return jax.device_put(cost), matrix


def layout(tree):
    return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]


def test_buckets_are_few_and_waste_little_when_large():
    sizes = np.unique(np.geomspace(1, 2**24, 5000).astype(int))
    padded = np.array([bucket(int(size)) for size in sizes])
    assert np.all(padded >= sizes) and np.all(np.diff(padded) >= 0)
    assert (padded / sizes)[sizes > 2048].max() <= 1.125
    assert len({buckets(n, m) for n in range(500, 1501, 4) for m in range(500, 1501, 4)}) == 4
    assert buckets(10, 100_000)[0] == 16


@pytest.mark.parametrize("form", FORMS)
def test_solve_and_its_methods_compile_nothing_for_new_sizes_and_options(form):
    def check(n, m, a=None, **options):
        cost, matrix = problem(form, n, m)
        solution = jaxot.solve(cost, a, **options)
        weights = ot.unif(n) if a is None else a, ot.unif(m)
        plan = ot.sinkhorn(*weights, matrix, float(solution.epsilon), "sinkhorn_log", 10**4, 1e-11)
        assert solution.converged and (solution.f.shape, solution.g.shape) == ((n,), (m,))
        assert float(solution.epsilon) == options.get("epsilon", float(solution.epsilon))
        np.testing.assert_allclose(solution.plan(), plan, atol=1e-8)
        np.testing.assert_allclose(solution.apply(np.arange(m)), plan @ np.arange(m), atol=1e-7)
        np.testing.assert_allclose(solution.apply_transpose(np.ones(n)), weights[1], atol=1e-8)
        np.testing.assert_allclose(solution.transport_cost, np.sum(plan * matrix), atol=1e-7)
        if form == "edges":
            np.testing.assert_allclose(solution.edges().values, plan.ravel(), atol=1e-8)
        return solution

    check(7, 5, rel_epsilon=0.5)
    with compilations() as compiled:
        first = check(4, 9, epsilon=1.0, tol=1e-9, max_steps=200)
        assert int(check(4, 9, epsilon=1.0, tol=1e-9, init=first).steps) < int(first.steps)
        check(3, 8, np.array([0.2, 0.3, 0.5]), epsilon=2, growth=2, start_epsilon=9, stage_tol=0.1)
    assert compiled == []


@pytest.mark.parametrize("form", FORMS)
def test_emd_compiles_nothing_for_new_sizes_and_options(form):
    def check(n, m, **options):
        cost, matrix = problem(form, n, m)
        result, best = jaxot.emd(cost, **options), ot.emd2(ot.unif(n), ot.unif(m), matrix)
        np.testing.assert_allclose(
            [result.value, np.sum(np.asarray(result.plan()) * matrix)], best, 1e-6
        )
        assert np.all(np.add.outer(np.asarray(result.f), np.asarray(result.g)) <= matrix + 1e-12)

    check(7, 5)
    with compilations() as compiled:
        check(4, 9, gap=1e-7, max_steps=500, growth=2.5)
    assert compiled == []


@pytest.mark.parametrize("form", ["array", "edges"])
def test_balance_compiles_nothing_for_new_sizes_and_options(form):
    def check(n, m, **options):
        given, matrix = problem(form, n, m)
        scaling = jaxot.balance(given, **options)
        scaled = np.asarray(scaling.row)[:, None] * matrix * np.asarray(scaling.col)
        np.testing.assert_allclose(scaled.sum(1), np.ones(n), atol=1e-8)
        np.testing.assert_allclose(scaled.sum(0), np.full(m, n / m), atol=1e-8)

    check(7, 5)
    with compilations() as compiled:
        check(4, 9, tol=1e-9, max_steps=100)
    assert compiled == []


def test_divergence_compiles_nothing_for_new_sizes_and_types_of_points():
    jaxot.divergence(np.arange(5.0), np.arange(7.0))
    x, y = jax.device_put((np.arange(3), np.arange(3, dtype=np.float32) + 0.5 + np.zeros(3)))
    with compilations() as compiled:
        value, solutions = jaxot.divergence(x, y, epsilon=0.3, full=True)
        again = jaxot.divergence(x, y, epsilon=0.3, init=solutions)
    assert compiled == []
    np.testing.assert_allclose([value, again], 0.25, atol=1e-8)  # A shift costs its square.
    assert [solution.plan().shape for solution in solutions] == [(3, 3)] * 3


@pytest.mark.parametrize(
    ("solver", "form"),
    [
        *((jaxot.solve, form) for form in FORMS),
        (lambda cost: jaxot.solve(cost, epsilon=1.0, support=13), "points"),
        (jaxot.emd, "edges"),
        (jaxot.balance, "array"),
        (jaxot.balance, "edges"),
    ],
)
def test_a_plain_result_can_be_the_carry_of_a_loop(solver, form):
    cost = problem(form, 13, 4)[0]
    result = solver(cost)
    assert layout(result) == layout(jax.eval_shape(solver, cost))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


@pytest.mark.parametrize("form", FORMS)
def test_a_result_that_was_cut_back_is_whole(form):
    solution = jaxot.solve(problem(form, 7, 5)[0])
    plan = solution.plan()
    copies = jax.tree.map(jnp.asarray, solution), pickle.loads(pickle.dumps(solution))
    for copy in copies:
        np.testing.assert_allclose(copy.plan(), plan, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(solution.apply)(np.ones(5)), plan.sum(1), rtol=1e-12)


def test_a_result_keeps_the_given_array_with_all_that_its_padding_holds():
    cost = jnp.array([[0, 1, 1e30], [np.nan, -np.inf, 0], [1, 0, 2]])
    solution = jaxot.solve(cost, [0.5, 0, 0.5], epsilon=1.0)
    copy = jax.tree.map(jnp.asarray, solution)
    np.testing.assert_allclose(copy.plan(), solution.plan(), rtol=1e-12)
    np.testing.assert_allclose(copy.transport_cost, solution.transport_cost, rtol=1e-12)


def test_an_edge_outside_the_shape_is_not_lost_in_the_padding():
    with pytest.raises(ValueError, match=r"the edge \(1, 2\) lies outside the shape"):
        jaxot.solve(jaxot.Edges([0, 1, 1], [0, 1, 2], [1.0, 2.0, 3.0], (2, 2)))


def test_no_default_hides_a_given_nan():
    for option in "epsilon", "tol", "growth":
        with pytest.raises(ValueError, match=option):
            jaxot.solve(np.eye(2), **{option: np.nan})


def turned_copy(n, m, seed):
    source = sea_shell(n, np.random.default_rng(seed))
    return jax.device_put((source, source[:m, [1, 2, 0]] + 1))


def test_register_and_its_transform_compile_nothing_for_new_sizes_and_options():
    def check(n, m, **options):
        x, y = turned_copy(n, m, n)
        result = jaxot.register(x, y, **options)
        moved = result.transform(x)
        assert result.converged and np.asarray(result.matches)[:m].tolist() == list(range(m))
        np.testing.assert_allclose(np.asarray(moved)[:m], y, atol=1e-6)
        np.testing.assert_allclose(result.transform.inverse()(moved), x, atol=1e-9)
        assert result.matches.shape == (n,) and np.asarray(result.matches).max() < m

    check(250, 240)
    with compilations() as compiled:
        check(150, 150, tol=1e-9, max_steps=99, b=np.ones(150))
    assert compiled == []


def test_procrustes_compiles_nothing_for_new_sizes_and_keeps_no_padding():
    def check(n, weights=None):
        x, y = turned_copy(n, n, n)
        spline = jaxot.procrustes(x, y, weights, model="tps")
        np.testing.assert_allclose(spline(x), y, atol=1e-8)
        assert spline.controls.shape == spline.coefficients.shape == (n, 3)

    check(15)
    with compilations() as compiled:
        check(9, np.arange(1.0, 10))
    assert compiled == []


def test_an_optimiser_made_again_compiles_nothing_and_another_does():
    def shift(rate, m):
        x, y = np.zeros((4, 1)), np.ones((m, 1))
        fit = jaxot.fit_map(jnp.add, np.zeros(1), x, y, optimizer=optax.sgd(rate), steps=1)
        return np.asarray(fit.params).item()

    assert shift(0.5, 5) == pytest.approx(1)
    with compilations() as compiled:
        assert shift(0.5, 7) == pytest.approx(1)
    assert compiled == [] and shift(0.25, 7) == pytest.approx(0.5)
