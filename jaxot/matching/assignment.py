"""The linear assignment problem, solved exactly and with a dual certificate."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.arrays import lowest, opaque
from jaxot.core.buckets import buckets, cut, is_plain, like, padded
from jaxot.core.checks import as_count, as_scalar, as_vector
from jaxot.core.numerics import indices, roundoff
from jaxot.core.programs import sparse_beyond
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Fault, Result, Status, any_fault, first_status, report
from jaxot.core.trees import per_member, poison, pytree
from jaxot.costs.forms import Form, Stored
from jaxot.costs.inputs import Checked, Cost, as_cost, may_forbid, negated, shape_and_type, to_form
from jaxot.costs.metrics import sqeuclidean
from jaxot.costs.padding import padded_cost
from jaxot.costs.types import Edges, Points
from jaxot.engine.attempts import ONLY_PIVOTS, PLAIN, THOROUGH, Effort, escalate
from jaxot.engine.order import DENSE_SIDE
from jaxot.matching.gates import Gates
from jaxot.matching.judge import Certificate, judge_matching
from jaxot.matching.problem import MatchingProblem
from jaxot.matching.solver import by_pivots, optimal_matching
from jaxot.matching.uneven import is_uneven, pivots_first

_PATHLESS = 256  # Up to this bucket, compiling the path costs what a thousand plain calls save.


@pytree
class Assignment(Result):
    """A matching of rows to columns, and the potentials that prove it optimal.

    Attributes:
        cols: (n,) the column of each row, or -1.
        total: the sum of the matched costs. Its gradient is that of those costs.
        f: (n,) row potential: `f[i] + g[j] <= cost[i, j]` for all pairs (>= with `maximize`).
        g: (m,) column potential.
        gap: from the objective to the dual bound `sum(f) + sum(g)`; 0 up to rounding.
    """

    cols: Array
    total: Array
    f: Array
    g: Array
    gap: Array

    @property
    def rows(self) -> Array:
        """(m,) the row of each column, or -1."""
        m = self.g.shape[-1]

        def inverse(cols: Array) -> Array:
            slots = jnp.full(m, -1, cols.dtype).at[cols]
            return slots.set(indices(len(cols)), mode="drop", wrap_negative_indices=False)

        if self.cols.ndim > 1 or not is_plain(self.cols):
            return per_member(inverse, self.cols.ndim - 1, self.cols)
        rows = np.full(m + 1, -1, np.int32)  # NumPy compiles nothing for a new size.
        rows[np.asarray(self.cols)] = np.arange(len(self.cols))
        return like(self.cols, rows[:m])

    def _advice(self, status: Status) -> str:
        if status == Status.INFEASIBLE:
            return "the allowed pairs hold no complete matching; allow more, or pass limit"
        if status == Status.PRECISION_LIMIT:
            return (
                f"{self.total.dtype} cannot solve these costs exactly (gap {self.gap:.3g}); use "
                "float64 (jax_enable_x64), or subtract a constant from the costs"
            )
        return super()._advice(status)


def assign(
    cost: Cost,
    *,
    maximize: bool = False,
    limit: ArrayLike | None = None,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
) -> Assignment:
    """Match each row or each column, whichever are fewer, at the least total cost.

    Args:
        cost: an (n, m) array, in which +inf forbids a pair, or `Points`, or `Edges`.
        maximize: find the greatest total instead; then -inf forbids a pair.
        limit: lines may stay unmatched: the objective is `total + limit * (min(n, m) - matched)`.
        row_mask: (n,) booleans; rows that are False are padding.
        col_mask: (m,) booleans.
        max_steps: bound on the Newton steps and augmenting paths together.

    >>> result = assign(jnp.array([[9, 2], [1, 8], [3, 3]]))
    >>> result.cols.tolist(), float(result.total)
    ([1, 0, -1], 3.0)
    """
    if maximize and limit is not None:
        raise ValueError("limit cannot be combined with maximize: negate the costs instead")
    integer = _holds_integers(cost)
    cost = as_cost(cost, row_mask)
    n, m, dtype = shape_and_type(cost)
    masks = as_vector("row_mask", row_mask, n, bool), as_vector("col_mask", col_mask, m, bool)
    limit, max_steps = as_scalar("limit", limit, dtype), as_count("max_steps", max_steps)
    if not n or not m:
        return _of_nobody(n, m, dtype)
    max_steps = _default_steps(n, m) if max_steps is None else max_steps
    inputs = cost, *masks, limit, max_steps
    if plain := is_plain(inputs):
        inputs = _in_buckets(*inputs)
    small = plain and min(buckets(n, m)) <= _PATHLESS
    statics: Any = {"maximize": bool(maximize), "integer": integer, "pathless": small}

    def core(effort: Effort) -> tuple[Assignment, Array]:
        return _assign(*inputs, None, effort=effort, **statics)

    first = THOROUGH if small else PLAIN
    may_pair_all = n == m or any(mask is not None for mask in masks)
    if plain:
        may_pair_all = not small and np.count_nonzero(inputs[1]) == np.count_nonzero(inputs[2])
    least_distance = not (maximize or may_forbid(cost))  # On a matrix, paths are as fast as pivots.
    if may_pair_all and limit is None and least_distance and pivots_first(*inputs[:3]):
        first = ONLY_PIVOTS
    result = escalate(core, first, inputs)
    if plain:
        cols, f, g = cut(result.cols, n), cut(result.f, n), cut(result.g, m)
        result = dataclasses.replace(result, cols=cols, f=f, g=g)
    return report(result)


def _default_steps(n: int, m: int) -> int:
    return min(40 * (n + m) + 1000, 2**31 - 1)


def _of_nobody(n: int, m: int, dtype: np.dtype) -> Assignment:
    zero, f, g = (np.zeros(shape, dtype) for shape in ((), n, m))
    nobody, steps = np.full(n, -1, np.int32), np.int32(0)
    return jax.device_put(Assignment(steps, steps, [], nobody, zero, f, g, zero))  # type: ignore[arg-type]


def _in_buckets(cost: Checked, row_mask: Any, col_mask: Any, limit: Any, max_steps: Any) -> Any:
    """A plain call's arguments in the shapes and types that all calls of a similar size share."""
    n, m, dtype = shape_and_type(cost)
    height, width = buckets(n, m)
    rows = padded(np.ones(n, bool) if row_mask is None else row_mask, height)
    cols = padded(np.ones(m, bool) if col_mask is None else col_mask, width)
    limit = np.asarray(np.inf if limit is None else limit, dtype)
    return padded_cost(cost, height, width), rows, cols, limit, np.int32(max_steps)


def _holds_integers(cost: Cost) -> bool:
    parts = [cost.values if isinstance(cost, Edges) else cost]
    if isinstance(cost, Points):
        parts = [cost.x, cost.y] if cost.metric is sqeuclidean else [0.5]
    return all(
        np.dtype(getattr(leaf, "dtype", type(leaf))).kind in "iub"
        for leaf in jax.tree.leaves(parts)
    )


def assign_checked(
    cost: Checked, row_mask: Array | None, col_mask: Array | None, *, init: Array | None = None
) -> Assignment:
    """`assign` on checked arguments, optionally from the column potential `init`."""
    inputs = cost, row_mask, col_mask, None, _default_steps(*shape_and_type(cost)[:2]), init
    return _assign(*inputs, maximize=False, integer=False, pathless=False, effort=THOROUGH)[0]


@sparse_beyond(DENSE_SIDE)
@on_any_mesh
def _assign(
    cost: Checked,
    row_mask: Array | None,
    col_mask: Array | None,
    limit: Array | None,
    max_steps: Array | int,
    init: Array | None,
    *,
    maximize: bool,
    integer: bool,
    pathless: bool,
    effort: Effort,
) -> tuple[Assignment, Array]:
    """The result, and whether more effort could mend it."""
    n, m, dtype = shape_and_type(cost)
    rows = opaque(jnp.ones(n, bool)) if row_mask is None else row_mask
    cols = opaque(jnp.ones(m, bool)) if col_mask is None else col_mask
    form, faults = to_form(negated(cost) if maximize else cost, rows, cols, never=jnp.inf)
    if maximize:
        faults = [dataclasses.replace(f, message=f.message.replace("-inf", "+inf")) for f in faults]
    price = jnp.full((), jnp.inf, dtype) if limit is None else lax.stop_gradient(limit)
    faults.append(Fault("limit must be a number above -inf", ~(price > -jnp.inf)))
    wrong = any_fault(faults)

    masked = row_mask is not None or col_mask is not None
    whole = integer or _is_whole(form)
    problem = MatchingProblem(form, rows, cols, price, None, whole, masked, not may_forbid(cost))
    if n != m or masked or limit is not None:
        surplus = cols.sum() - rows.sum()
        all_used = (surplus == 0) & (price == jnp.inf)
        row_price = jnp.where(surplus < 0, 0, price)
        col_price = jnp.where((surplus < 0) | all_used, price, 0)
        problem = dataclasses.replace(problem, row_price=row_price, col_price=col_price)
    max_steps = jnp.where(wrong, 0, max_steps).astype(jnp.int32)
    may_be_gated = may_forbid(cost) or limit is not None
    gated = may_be_gated and effort.retry
    solve = functools.partial(optimal_matching, problem, max_steps, init, gated, pathless)
    if effort.pivots:
        suits = (rows.sum() == cols.sum()) & is_uneven(cost, rows, cols) if effort.retry else True
        best, pivoted = by_pivots(problem, max_steps, suits, solve if effort.retry else None)
    else:
        best = solve()
    found, lowered = best.matching, best.gates.lowered(problem) if gated else problem

    paid, proof = problem.paid(found.cols), Certificate.of(problem, found)
    # Potentials as large as a gate prove only how many gates must be paid.
    optimal = proof.holds & jnp.isfinite(paid.sum())
    optimal &= judge_matching(lowered, best.lowered, integer)
    if integer:
        optimal &= jnp.abs(paid).sum() * roundoff(paid) < 2
    unfinished = found.waiting(problem.row_price).any()
    if problem.col_price is not None:
        unfinished |= found.T.waiting(problem.col_price).any()
    spent = found.steps >= max_steps
    status = first_status(
        (found.stuck, Status.INFEASIBLE),
        (unfinished & spent, Status.MAX_STEPS),
        (optimal, Status.CONVERGED),
        (spent & ~proof.holds, Status.MAX_STEPS),
        otherwise=Status.PRECISION_LIMIT,
        faults=faults,
    )
    sign = -1 if maximize else 1
    total = paid.sum() + jnp.where(found.stuck, jnp.inf, jnp.zeros((), dtype))
    numbers = poison((sign * total, sign * proof.f, sign * proof.g, proof.gap), wrong)
    result = Assignment(status, found.steps, faults, jnp.where(wrong, -1, found.cols), *numbers)
    if effort == ONLY_PIVOTS:
        return result, ~(pivoted | wrong) | (status == Status.PRECISION_LIMIT.value)
    if gated or not may_be_gated:
        return result, jnp.array(False)
    pays_gates = Gates.suspected(problem, lax.stop_gradient(problem.charges(found))).least < jnp.inf
    return result, pays_gates & ~(unfinished | found.stuck | wrong)


def _is_whole(cost: Form) -> Array | bool:
    """A guess from a sample. It decides only whether the warm start is rounded."""
    if not isinstance(cost, Stored):
        return False
    sample = cost.values.ravel()[:: cost.values.size // 4096 | 1]
    return lowest(jnp.int32(jnp.floor(sample) == sample)) > 0
