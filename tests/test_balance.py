"""`balance`: values, forms, verdicts and bad input.

Compilation dominates, so most matrices are padded to one shape and balanced by one program.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import io, sparse

import jaxot
from benchmarks.magic import magic
from jaxot import Edges, SolveError, SolveWarning, Status, balance

SIZE = 6
quiet = pytest.mark.filterwarnings("ignore::jaxot.SolveWarning")


def padded(matrix):
    matrix = np.asarray(matrix, float)
    return np.pad(matrix, [(0, SIZE - size) for size in matrix.shape])


def scaled(matrix, scaling):
    return np.nan_to_num(scaling.row)[:, None] * matrix * np.nan_to_num(scaling.col)


def error_of(matrix, scaling, rows, cols):
    result = scaled(matrix, scaling)
    return np.abs(result.sum(1) - rows).sum() + np.abs(result.sum(0) - cols).sum()


def edges_of(matrix, slots, shape):
    matrix = sparse.coo_array(matrix)
    spare = (0, slots - matrix.nnz)
    rows, cols = (np.pad(line, spare, constant_values=-1) for line in (matrix.row, matrix.col))
    return Edges(rows, cols, np.pad(matrix.data.astype(float), spare), shape)


def holed(seed):
    """A matrix with zeros and total support."""
    random = np.random.default_rng(seed)
    pattern = sum(np.eye(SIZE)[random.permutation(SIZE)] for _ in range(3)) > 0
    return pattern * random.lognormal(size=pattern.shape)


@pytest.mark.parametrize("method", ["auto", "sk", "kr", "ne", "lb"])
def test_norms_of_the_magic_square_are_the_papers(method):
    for t, norm in {1 / 160: 23.144, 1 / 80: 805.27, 1 / 40: 1.6075e6, 1 / 20: 1.0763e13}.items():
        matrix = np.exp(-t * magic(50))
        slow = method == "sk" and t == 1 / 20
        scaling = balance(matrix, method=method, tol=1e-5 if slow else 1e-8)
        assert scaling.converged
        assert error_of(matrix, scaling, 1, 1) == pytest.approx(float(scaling.error), abs=1e-12)
        assert scaling.error <= scaling.tol
        found = np.sqrt(np.linalg.norm(scaling.row) * np.linalg.norm(scaling.col))
        assert found == pytest.approx(norm, rel=0.03 if slow else 1e-4)


def test_logarithms_reach_past_the_range_of_floats():
    scaling = balance(-magic(200) / 20, log=True)
    log_norms = [jax.nn.logsumexp(2 * side) / 2 for side in (scaling.log_row, scaling.log_col)]
    assert np.exp(sum(log_norms) / 2) == pytest.approx(3.4889e215, rel=1e-4)
    steep = balance(-10.0 * magic(200), log=True)
    result = np.exp(steep.log_row[:, None] - 10.0 * magic(200) + steep.log_col)
    np.testing.assert_allclose([result.sum(0), result.sum(1)], 1, atol=1e-7)


def test_two_by_two():
    matrix = padded([[1, 2], [3, 4]])
    assert scaled(matrix, balance(matrix))[0, 0] == pytest.approx(0.449490, abs=1e-6)
    with pytest.raises(ValueError, match="not symmetric: row 0"):
        balance(matrix, symmetric=True)


@pytest.mark.parametrize("seed", range(5))
def test_the_result_ignores_order_and_earlier_scaling(seed):
    random, matrix = np.random.default_rng(seed), holed(seed)
    expected = scaled(matrix, balance(matrix))
    order = np.ix_(random.permutation(SIZE), random.permutation(SIZE))
    changed = (matrix * np.outer(*10.0 ** random.uniform(-40, 40, (2, SIZE))))[order]
    np.testing.assert_allclose(scaled(changed, balance(changed)), expected[order], atol=1e-8)


def test_a_rectangle_without_its_empty_lines():
    matrix = padded([[1, 0, 2, 3], [0, 0, 0, 0], [4, 0, 5, 6]])
    scaling = balance(matrix)
    assert np.flatnonzero(np.isfinite(scaling.row)).tolist() == [0, 2]
    assert np.flatnonzero(~np.isnan(scaling.log_col)).tolist() == [0, 2, 3]
    assert error_of(matrix, scaling, matrix.any(1), matrix.any(0) * 2 / 3) <= 1e-8


@pytest.mark.parametrize("total", [1e-12, 1, 1e12])
def test_any_sums(total):
    matrix = holed(0)
    plan = (matrix > 0) * np.random.default_rng(1).uniform(size=matrix.shape) * total
    scaling = balance(matrix, plan.sum(1), plan.sum(0))
    assert scaling.error <= scaling.tol <= 1e-8 * plan.sum()
    assert error_of(matrix, scaling, plan.sum(1), plan.sum(0)) <= 1e-8 * plan.sum()


def test_a_zero_sum_is_padding():
    matrix, sums = np.full((SIZE, SIZE), np.nan), padded([1, 1])
    matrix[:2, :2] = [[1, 2], [3, 4]]
    scaling, alone = balance(matrix, sums, sums), balance(np.nan_to_num(matrix))
    np.testing.assert_allclose(scaling.row, np.nan_to_num(alone.row))
    np.testing.assert_allclose(scaling.col, np.nan_to_num(alone.col))


def test_symmetric_with_an_empty_row():
    scaling = balance(padded([[1, 0, 2], [0, 0, 0], [2, 0, 4]]), symmetric=True)
    np.testing.assert_allclose(scaling.row[:3], [0.707107, np.nan, 0.353553], atol=1e-6)
    np.testing.assert_array_equal(scaling.row, scaling.col)


@pytest.mark.parametrize("seed", range(5))
def test_symmetric_matrices_of_several_blocks(seed):
    half = holed(seed)
    if seed % 2:
        half[:3, :3] = half[3:, 3:] = 0
        half += np.roll(np.eye(SIZE), 3, 0)
        half[0, 3:] = half[3, :3] = half[1, 5] = 1
    matrix = half + half.T
    scaling = balance(matrix, symmetric=True)
    np.testing.assert_array_equal(scaling.row, scaling.col)
    assert error_of(matrix, scaling, 1, 1) <= 1e-8


def test_no_support():
    with pytest.warns(SolveWarning, match=r"rows \[1, 2\] have entries only in the columns \[0\]"):
        scaling = balance(padded([[0, 1, 1], [1, 0, 0], [1, 0, 0]]))
    assert scaling.status == Status.INFEASIBLE
    assert scaling.steps == 0
    assert scaling.error == pytest.approx(2)
    assert np.isnan(scaling.row).all()


@quiet
def test_support_that_is_not_total():
    matrix = padded([[1, 0, 0], [2, 3, 0], [0, 0, 4]])
    scaling = balance(matrix)
    with pytest.raises(SolveError, match=r"NO_TOTAL_SUPPORT.*\(1, 0\)"):
        scaling.check()
    assert scaling.error == pytest.approx(error_of(matrix, scaling, *[matrix.any(1)] * 2))
    matrix[scaling.vanishing()] = 0
    np.testing.assert_allclose(scaled(matrix, scaling), padded(np.eye(3)))
    assert balance(padded([[1, 0.05, 0], [2, 3, 0], [0, 0, 4]])).converged


def test_empty_lines_that_leave_no_answer():
    with pytest.warns(SolveWarning, match="INFEASIBLE: the matrix has no positive entry"):
        balance(np.zeros((SIZE, SIZE)))
    ones = np.ones(SIZE)
    assert balance(padded([[1, 2], [3, 4]]), ones, ones).converged
    with pytest.warns(SolveWarning, match="INFEASIBLE: column 3 has no entry.*row 2 has no entry"):
        balance(padded([[1, 2, 3], [4, 5, 6]]), ones, ones)


@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_a_wrong_entry_is_named(value):
    matrix = holed(0)
    matrix[2, 4] = value
    matrix[0, 0] = 0
    with pytest.raises(ValueError, match=r"entry \(2, 4\) is negative, NaN or infinite$"):
        balance(matrix)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([2.0] * 6, "totals differ: 12 for the rows and 6"),
        ([-1.0, 3, 1, 1, 1, 1], "sums must be finite and not negative"),
        ([np.nan, 1, 1, 1, 1, 1], "sums must be finite and not negative"),
        ([0.0] * 6, "all the sums of one side are zero"),
        ([1.0] * 5, r"rows must have shape \(6,\)"),
    ],
)
def test_wrong_sums(rows, message):
    with pytest.raises(ValueError, match=message):
        balance(holed(0), rows, np.ones(SIZE))


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (np.ones(3), {}, r"must be \(n, m\)"),
        (np.ones((0, 3)), {}, "needs a row and a column"),
        (np.ones((2, 3)), {"symmetric": True}, "must be square"),
        (np.ones((2, 2)) * 1j, {}, "complex"),
        (np.ones((2, 2)), {"method": "newton"}, "method must be one of"),
        (np.ones((2, 2)), {"init": np.ones(2)}, "init must be"),
        (np.ones((2, 2)), {"max_steps": -1}, "max_steps"),
        (jaxot.Points(np.ones(2), np.ones(2)), {}, "use solve"),
        (BCOO.fromdense(np.ones((2, 2)), n_batch=1), {}, "no batch"),
    ],
)
def test_wrong_shapes_and_options(matrix, options, message):
    with pytest.raises(ValueError, match=message):
        balance(matrix, **options)


@quiet
def test_step_limit_history_and_warm_start():
    matrix, ones = np.exp(-magic(SIZE) / 2), np.zeros(SIZE)
    options = {"history": 50, "max_steps": 100, "init": (ones, ones)}
    cut = balance(matrix, **options | {"max_steps": 1})
    assert (cut.status, cut.steps) == (Status.MAX_STEPS, 1)
    assert cut.error == pytest.approx(error_of(matrix, cut, 1, 1))
    scaling = balance(matrix, **options)
    assert np.isfinite(scaling.history.error).sum() == scaling.steps > 2
    assert scaling.history.error[scaling.steps - 1] == pytest.approx(
        float(scaling.error), abs=1e-13
    )
    assert balance(matrix, **options | {"init": scaling}).steps == 0


def test_sparse_forms_agree_with_the_dense_one():
    matrix = holed(3)
    expected = balance(matrix).row
    i, j = np.indices(matrix.shape).reshape(2, -1)
    zero = np.flatnonzero(matrix.ravel() == 0)[0]
    stored_zeros = sparse.coo_array((matrix.ravel(), (i, j)))
    halves = np.tile(matrix.ravel() / 2, 2), (np.tile(i, 2), np.tile(j, 2))
    split = np.c_[i, j], matrix.ravel().copy()
    split[0][zero], split[1][[zero, matrix.argmax()]] = split[0][matrix.argmax()], matrix.max() / 2
    for form in (
        Edges(i, j, matrix.ravel(), matrix.shape),
        edges_of(matrix, SIZE**2, matrix.shape),
        stored_zeros,
        sparse.csc_matrix(stored_zeros),
        sparse.coo_array(halves),
        BCOO.fromdense(matrix, nse=SIZE**2),
        BCSR.fromdense(matrix, nse=SIZE**2),
        BCOO((jnp.array(split[1]), jnp.array(split[0])), shape=matrix.shape),
    ):
        np.testing.assert_allclose(balance(form).row, expected, rtol=1e-7)
    with pytest.raises(ValueError, match=r"edge \(0, 0\) is listed twice"):
        balance(Edges(0 * i, 0 * j, 1.0 + i, matrix.shape))


@pytest.mark.usefixtures("float32")
@quiet
def test_float32():
    matrix = np.exp(-magic(50) / 20)  # Many entries are below the range of float32.
    scaling = balance(matrix, max_steps=200)
    assert scaling.converged
    assert scaling.row.dtype == np.float32
    logs = np.asarray(scaling.log_row, float)[:, None] + np.asarray(scaling.log_col, float)
    result = matrix * np.exp(logs)
    assert np.abs([result.sum(0) - 1, result.sum(1) - 1]).sum() <= scaling.tol < 1e-3
    strict = balance(matrix, max_steps=200, tol=1e-9)
    assert strict.status == Status.PRECISION_LIMIT
    assert strict.tol == pytest.approx(1e-9)


SHAPE = 2500, 2500


@quiet
@pytest.mark.parametrize(
    ("name", "status", "vanishing"),
    [(name, Status.CONVERGED, 0) for name in ("cage5", "494_bus", "olm1000", "cryg2500", "LFAT5")]
    + [(name, Status.INFEASIBLE, 0) for name in ("karate", "GD98_a", "lp_afiro")]
    + [
        (name, Status.NO_TOTAL_SUPPORT, count)
        for name, count in {"west0067": 1, "west0479": 450, "bp_1200": 2364}.items()
    ],
)
def test_suitesparse(data, name, status, vanishing):
    matrix = abs(sparse.csr_array(io.mmread(data / "matrices" / f"{name}.mtx")))
    scaling = balance(edges_of(matrix, 2**15, SHAPE))
    assert scaling.status == status
    assert len(scaling.vanishing()[0]) == vanishing
    if status != Status.INFEASIBLE:
        matrix, n = matrix.toarray(), matrix.shape[0]
        matrix[scaling.vanishing()] = 0
        result = np.asarray(scaling.row[:n, None]) * matrix * np.asarray(scaling.col[:n])
        assert np.abs([result.sum(0) - 1, result.sum(1) - 1]).sum() <= 1e-8


def test_hic_weights(data):
    contacts = io.mmread(data / "hic" / "CN.mm9.10000kb.mtx").toarray()
    weights = np.loadtxt(data / "hic" / "CN.mm9.10000kb.weights.txt")
    i, j = np.indices(contacts.shape)
    kept = (abs(i - j) >= 2) & np.isfinite(np.outer(weights, weights))
    scaling = balance(sparse.coo_array(contacts * kept), symmetric=True)
    np.testing.assert_allclose(scaling.row, weights, rtol=1e-3)


def test_a_large_sparse_matrix_stays_sparse():
    n, random = 100_000, np.random.default_rng(0)
    rows = np.tile(np.arange(n), 4)
    cols = np.concatenate([random.permutation(n) for _ in range(4)])
    matrix = sparse.csr_array((random.uniform(1, 2, 4 * n), (rows, cols)))
    scaling = balance(matrix)
    row, col = np.asarray(scaling.row), np.asarray(scaling.col)
    assert np.abs([row * (matrix @ col) - 1, col * (row @ matrix) - 1]).sum() <= 1e-8
