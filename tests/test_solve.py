"""Entropic transport: known answers, laws, agreement with POT, and failures."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from checks import B, L, clouds, squared_distances
from numpy.testing import assert_allclose
from scipy.special import kl_div

import jaxot
from jaxot import Edges, Points, Status
from jaxot.costs.blockwise import Blockwise

INF = np.inf
B_PLAN = np.array([[0.3655292893, 0.1344707107], [0.1344707107, 0.3655292893]])
THIRDS, HALVES = np.full(3, 1 / 3), np.full(2, 0.5)
SEEDS = range(8)

jitted = jax.jit(jaxot.solve)


def problem(seed):
    x, y, a, b = clouds(seed)
    return squared_distances(x, y), a, b


def marginal_error(plan, a, b):
    return (np.abs(plan.sum(1) - a).sum() + np.abs(plan.sum(0) - b).sum()) / a.sum()


def assert_same(actual, expected, atol=1e-7):
    assert actual.converged and expected.converged
    for name in ("value", "transport_cost", "f", "g", "epsilon"):
        assert_allclose(getattr(actual, name), getattr(expected, name), atol=atol, err_msg=name)
    assert_allclose(actual.plan(), expected.plan(), atol=atol)


def test_two_points_in_closed_form():
    solution = jaxot.solve(B, epsilon=1.0)
    assert solution.check() is solution and solution.status == Status.CONVERGED
    assert_allclose(solution.plan(), B_PLAN, rtol=1e-8)
    assert solution.transport_cost == pytest.approx(0.2689414214)
    assert solution.value == pytest.approx(0.3798854930)
    assert (solution.tol, solution.dropped_mass, solution.epsilon) == (1e-8, 0, 1)


def test_costs_whose_kernel_underflows():
    solution = jaxot.solve(B + 900, epsilon=1.0)
    assert_allclose(solution.plan(), B_PLAN, rtol=1e-8)
    assert solution.transport_cost == pytest.approx(900.2689414, rel=1e-9)


@pytest.mark.parametrize("filler", [[7, 3], [np.nan, -INF]])
def test_a_zero_weight_is_padding(filler):
    costs, a = np.array([[0, 1], filler, [1, 0]], float), np.array([0.5, 0, 0.5])
    solution = jaxot.solve(costs, a, epsilon=1.0)
    assert_allclose(solution.plan(), np.insert(B_PLAN, 1, 0, axis=0), rtol=1e-8)
    assert solution.f[1] == 0 and solution.value == pytest.approx(0.3798854930)
    assert_allclose(solution.apply_transpose([1, np.nan, 1]), HALVES)


@pytest.mark.parametrize("epsilon", [1e-4, 1e-6])
def test_small_epsilon(epsilon):
    solution = jaxot.solve(*L, epsilon=epsilon)
    assert solution.converged and solution.transport_cost == pytest.approx(0.6, abs=1e-5)


def test_float32_at_small_epsilon(float32):
    solution = jaxot.solve(B, epsilon=1e-4)
    assert solution.converged and solution.plan().dtype == solution.value.dtype == np.float32
    assert_allclose(solution.plan(), np.eye(2) / 2, atol=1e-6)
    assert np.isfinite([*solution.f, *solution.g, solution.value]).all()


@pytest.mark.parametrize("never", [INF, 1e30])
def test_forbidden_pairs(never):
    costs = np.array([[never, 4, 1], [2, never, 6], [5, 3, never]])
    solution = jaxot.solve(costs, THIRDS, THIRDS, epsilon=1.0)
    assert solution.transport_cost == pytest.approx(2.1422776195)
    assert not np.diag(solution.plan()).any()


def test_pairs_that_must_stay_empty_do_not_prevent_convergence():
    solution = jaxot.solve(np.array([[0, INF], [1, 5.0]]), epsilon=1.0)
    assert solution.converged
    assert_allclose(solution.plan(), np.eye(2) / 2, atol=1e-8)


def test_no_spread():
    _, a, b = problem(0)
    constant = jaxot.solve(np.full((7, 9), 3.0), a, b)
    assert constant.epsilon == 0.05
    assert_allclose(constant.plan(), np.outer(a, b))
    assert_allclose(
        jaxot.solve(Points(np.ones((7, 2)), np.ones((9, 2))), a, b).plan(), np.outer(a, b)
    )


@pytest.mark.parametrize("relative_epsilon", [10, 0.05, 1e-3, 1e-5])
def test_the_fields_mean_what_they_say(relative_epsilon):
    for seed in SEEDS:
        costs, a, b = problem(seed)
        a, b = 3 * a, 3 * b
        solution = jaxot.solve(costs, a, b, rel_epsilon=relative_epsilon)
        plan, f, g, epsilon = map(
            np.array, (solution.plan(), solution.f, solution.g, solution.epsilon)
        )
        product = np.outer(a, b)
        centred = costs - (costs @ b / 3)[:, None] - a @ costs / 3 + a @ costs @ b / 9
        assert epsilon == pytest.approx(relative_epsilon * np.sqrt(a @ centred**2 @ b / 9))
        assert marginal_error(plan, a, b) <= solution.tol == 1e-8
        assert solution.marginal_error == pytest.approx(marginal_error(plan, a, b), abs=1e-14)
        assert_allclose(plan, product * np.exp((f[:, None] + g - costs) / epsilon), atol=1e-9)
        assert a @ f == pytest.approx(b @ g)
        assert solution.transport_cost == pytest.approx(np.sum(plan * costs))
        primal = np.sum(plan * costs) + epsilon * kl_div(plan, product).sum()
        assert solution.value == pytest.approx(primal)


def test_agreement_with_pot():
    for seed in SEEDS:
        costs, a, b = problem(seed)
        plan = ot.sinkhorn(a, b, costs, 0.02, "sinkhorn_log", numItermax=10**5, stopThr=1e-12)
        assert_allclose(jaxot.solve(costs, a, b, epsilon=0.02).plan(), plan, atol=1e-8)
        sharp = jaxot.solve(costs, a, b, epsilon=1e-6)
        assert sharp.transport_cost == pytest.approx(ot.emd2(a, b, costs), abs=1e-6)


def test_shifts_scales_and_order_change_no_plan():
    for seed in SEEDS:
        costs, a, b = problem(seed)
        random = np.random.default_rng(seed)
        plan = jaxot.solve(costs, a, b).plan()
        shifted = costs + 100 * random.normal(size=(7, 1)) + 100 * random.normal(size=9)
        for same in shifted, 1e-12 * costs, 1e12 * costs:
            assert_allclose(jaxot.solve(same, a, b).plan(), plan, atol=1e-8)
        for mass in 1e-12, 1e12:
            assert_allclose(jaxot.solve(costs, mass * a, mass * b).plan() / mass, plan, atol=1e-8)
        i, j = random.permutation(7), random.permutation(9)
        assert_allclose(jaxot.solve(costs[i][:, j], a[i], b[j]).plan(), plan[i][:, j], atol=1e-8)


def test_weights_over_twelve_orders():
    for seed in SEEDS:
        a, b = np.split(10 ** np.random.default_rng(seed).uniform(-12, 0, 16), [7])
        a, b = a / a.sum(), b / b.sum()
        solution = jaxot.solve(problem(seed)[0], a, b, rel_epsilon=1e-3)
        assert marginal_error(solution.plan(), a, b) <= 1e-8


def test_totals_are_filled_in_and_reconciled():
    assert jaxot.solve(np.zeros((3, 2)), [1, 2, 3], epsilon=1.0).plan().sum(0).tolist() == (
        pytest.approx([3, 3])
    )
    costs, a, b = problem(0)
    assert_same(jaxot.solve(costs, a, b * (1 + 5e-6)), jaxot.solve(costs, a, b))


def test_products_with_the_plan():
    solution = jaxot.solve(*problem(0))
    plan, random = solution.plan(), np.random.default_rng(0)
    for more in (), (3,):
        u, v = random.normal(size=(7, *more)), random.normal(size=(9, *more))
        assert_allclose(solution.apply(v), plan @ v)
        assert_allclose(solution.apply_transpose(u), plan.T @ u)
    with pytest.raises(ValueError, match=r"expected shape \(9,\)"):
        solution.apply(np.ones(7))
    with pytest.raises(ValueError, match="not sparse"):
        solution.edges()


def test_a_warm_start_saves_steps_and_a_bad_one_does_no_harm():
    costs, a, b = problem(0)
    cold = jaxot.solve(costs, a, b, epsilon=1e-3)
    warm = jaxot.solve(costs, a, b, epsilon=1e-3, init=cold)
    assert warm.steps <= 1 < cold.steps
    for g in cold.g, 1e3 * np.sin(np.arange(9.0)), np.full(9, np.nan):
        assert_same(jaxot.solve(costs, a, b, epsilon=1e-3, init=(cold.f, g)), cold)


@pytest.mark.parametrize("rho", [0.01, 1.0, 100.0])
def test_unbalanced_transport_is_optimal(rho):
    for seed in SEEDS:
        costs, a, b = problem(seed)
        b = 2 * b
        for epsilon in 0.1, 1e-3:
            solution = jaxot.solve(costs, a, b, epsilon=epsilon, rho=rho)
            plan, f, g = map(np.array, (solution.plan(), solution.f, solution.g))
            rows, cols, product = plan.sum(1), plan.sum(0), np.outer(a, b)
            assert_allclose(plan, product * np.exp((f[:, None] + g - costs) / epsilon), atol=1e-10)
            assert_allclose(rows, a * np.exp(-f / rho), atol=1e-8)
            assert_allclose(cols, b * np.exp(-g / rho), atol=1e-8)
            penalties = epsilon * kl_div(plan, product).sum()
            penalties += rho * (kl_div(rows, a).sum() + kl_div(cols, b).sum())
            assert solution.value == pytest.approx(np.sum(plan * costs) + penalties)


def test_unbalanced_transport_agrees_with_pot():
    costs, a, b = problem(0)
    plan = ot.sinkhorn_unbalanced(a, 2 * b, costs, 0.05, 0.5, reg_type="kl", stopThr=1e-13)
    assert_allclose(jaxot.solve(costs, a, 2 * b, epsilon=0.05, rho=0.5).plan(), plan, atol=1e-8)


def test_unbalanced_transport_drops_a_row_that_is_out_of_reach():
    costs, a, b = problem(0)
    without = jaxot.solve(costs, a * (np.arange(7) > 0), b, epsilon=0.05, rho=0.5)
    for far in 1e4, INF:
        costs[0] = far
        solution = jaxot.solve(costs, a, b, epsilon=0.05, rho=0.5)
        assert_allclose(solution.plan(), without.plan(), atol=1e-8)
        assert solution.value == pytest.approx(without.value + (0.5 + 0.05) * a[0])


@pytest.mark.parametrize(
    ("metric", "power", "d"),
    [(jaxot.sqeuclidean, 1, 2), (jaxot.euclidean, 0.5, 2), (jaxot.sqeuclidean, 1, 20)],
)
def test_points_equal_their_matrix_whatever_padding_holds(metric, power, d):
    x, y, a, b = clouds(0, d=d)
    a, b = np.r_[0, a[1:] / a[1:].sum()], np.r_[b[:-1] / b[:-1].sum(), 0]
    expected = jaxot.solve(squared_distances(x, y) ** power, a, b)
    x[0], y[-1] = np.nan, INF
    assert_same(jaxot.solve(Points(x + 1e3, y + 1e3, metric), a, b), expected)


def test_far_off_float64_points_survive_the_cast_to_float32(float32):
    x, y, a, b = clouds(0)
    near, far = (jaxot.solve(Points(x + shift, y + shift), a, b) for shift in (0, 5e6))
    assert_allclose(far.plan(), near.plan(), atol=1e-4)


def test_a_metric_closes_over_arrays_and_joins_spaces_of_two_dimensions():
    x, _, a, b = clouds(0, d=3)
    y, order = clouds(1)[1], jnp.array([1, 0])
    for seed in range(2):
        matrix = jnp.asarray(np.random.default_rng(seed).normal(size=(2, 3)))

        def metric(p, q, matrix=matrix):
            return jnp.sum((matrix @ p - q[order]) ** 2)

        expected = jaxot.solve(squared_distances(x @ np.array(matrix).T, y[:, ::-1]), a, b)
        assert_same(jaxot.solve(Points(x, y, metric), a, b), expected)


def test_edges_equal_a_matrix_with_the_other_pairs_forbidden():
    costs, a, b = problem(0)
    costs[0, 1] = 0
    listed = np.add.outer(np.arange(7), np.arange(9)) % 4 > 0
    rows, cols = np.nonzero(listed)
    edges = Edges(np.r_[rows, -1], np.r_[cols, 99], np.r_[costs[listed], np.nan], (7, 9))
    solution = jaxot.solve(edges, a, b)
    assert_same(solution, jaxot.solve(np.where(listed, costs, INF), a, b))
    assert_allclose(solution.edges().todense(), solution.plan())
    assert_allclose(solution.apply(np.eye(9)), solution.plan())
    for row, col, cause in (0, 1, r"\(0, 1\) is listed twice"), (7, 0, "outside the shape"):
        with pytest.raises(ValueError, match=cause):
            jaxot.solve(
                Edges(np.r_[rows, row], np.r_[cols, col], edges.values.clip(0), (7, 9)), a, b
            )


@pytest.mark.parametrize(("given", "used"), [(int, np.float64), (np.float16, np.float32)])
def test_integers_and_half_precision_are_promoted(given, used):
    solution = jaxot.solve(B.astype(given), epsilon=1.0)
    assert solution.value.dtype == solution.f.dtype == solution.plan().dtype == used
    assert_allclose(solution.plan(), B_PLAN, rtol=1e-4)


def test_the_step_limit_reports_the_true_error():
    with pytest.warns(jaxot.SolveWarning, match="MAX_STEPS") as warned:
        solution = jaxot.solve(*L, epsilon=1e-4, max_steps=1)
    assert warned[0].filename == __file__
    assert (solution.status, solution.steps) == (Status.MAX_STEPS, 1)
    assert solution.marginal_error == pytest.approx(marginal_error(solution.plan(), *L[1:]))
    with pytest.raises(jaxot.SolveError, match="raise max_steps"):
        solution.check()


def test_an_explicit_tolerance_is_never_loosened():
    costs, a, b = problem(0)
    with pytest.warns(jaxot.SolveWarning, match="PRECISION_LIMIT"):
        solution = jaxot.solve(np.float32(costs), a, b, tol=1e-12)
    assert solution.tol == np.float32(1e-12) and solution.marginal_error < 1e-5


@pytest.mark.parametrize("last_row", [[1, 2, 4], [INF, INF, INF]])
def test_infeasible_problems_are_told_quickly(last_row):
    costs = np.array([[3, INF, INF], [8, INF, INF], last_row])
    with pytest.warns(jaxot.SolveWarning, match="INFEASIBLE"):
        assert jaxot.solve(costs, THIRDS, THIRDS, epsilon=1.0).steps < 50


GOOD = {"cost": B, "a": HALVES, "b": HALVES, "epsilon": 1.0}


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"b": np.array([0.6, 0.9])}, Status.MASS_MISMATCH, "1 for the rows and 1.5 for the col"),
        ({"cost": np.array([[1, np.nan], [2, 3]])}, Status.INVALID_INPUT, "NaN"),
        ({"cost": np.array([[1, -INF], [2, 3]])}, Status.INVALID_INPUT, "-inf"),
        ({"a": np.array([1.5, -0.5])}, Status.INVALID_INPUT, "negative"),
        ({"a": np.array([np.nan, 1])}, Status.INVALID_INPUT, "finite"),
        ({"a": np.zeros(2)}, Status.INVALID_INPUT, "are zero"),
        ({"epsilon": 0.0}, Status.INVALID_INPUT, "epsilon must be positive"),
        ({"epsilon": np.nan}, Status.INVALID_INPUT, "epsilon must be positive"),
    ],
)
def test_wrong_values_raise_or_under_jit_set_the_status(change, status, cause):
    with pytest.raises(ValueError, match=cause):
        jaxot.solve(**GOOD | change)
    solution = jitted(**GOOD | change)
    assert solution.status == status
    for output in solution.value, solution.transport_cost, solution.f, solution.g, solution.plan():
        assert np.isnan(output).all()
    with pytest.raises(jaxot.SolveError, match=cause):
        solution.check()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cost": np.zeros(2)}, r"must be \(n, m\)"),
        ({"cost": np.zeros((0, 2))}, "a point on each side"),
        ({"cost": B * 1j}, "complex"),
        ({"cost": Points(np.zeros((2, 2)), np.zeros((2, 3)))}, "points must be"),
        ({"a": THIRDS}, r"a must have shape \(2,\)"),
        ({"epsilon": HALVES}, "epsilon must be a scalar"),
        ({"method": "newton"}, "method must be one of"),
        ({"diff": "both"}, "diff must be one of"),
        ({"max_steps": -1}, "max_steps must be"),
        ({"init": (HALVES, THIRDS)}, "g of init"),
        ({"init": 1.0}, "init must be"),
    ],
)
def test_wrong_shapes_and_options_raise(change, cause):
    with pytest.raises(ValueError, match=cause):
        jaxot.solve(**GOOD | change)


def test_a_huge_plan_is_refused_while_its_products_work():
    n = 20_000
    solution = jaxot.solve(Edges(np.arange(n), np.arange(n)[::-1], np.ones(n), (n, n)))
    with pytest.raises(ValueError, match="past the limit"):
        solution.plan()
    assert_allclose(solution.apply(np.arange(n)), np.arange(n)[::-1] / n)


def test_blockwise_points_equal_their_matrix(blockwise):
    x, y, a, b = clouds(0)
    b[-1], y[-1] = 0, np.nan
    costs, options = squared_distances(x, y), {"epsilon": 1e-3, "rho": 1.0}
    solution = jaxot.solve(Points(x, y), a, b, **options)
    assert isinstance(solution._problem.cost, Blockwise)
    assert_same(solution, jaxot.solve(costs, a, b, **options))
    assert_allclose(solution.apply(np.eye(9)), solution.plan())
    assert_allclose(solution.apply_transpose(np.eye(7)), solution.plan().T)
