"""Whether an answer is right, by POT, by SciPy and by the definitions in extended precision.

Each check names what is wrong, or returns "". Nothing here uses jaxot's code.
"""

import warnings
from typing import Any

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment

from benchmarks.stress.inputs import Problem

Wide = np.longdouble


def _first(**failures: Any) -> str:
    return next((name.replace("_", " ") for name, right in failures.items() if not right), "")


def _simplex(problem: Problem, cost: np.ndarray) -> np.ndarray:
    a, b = problem.a, problem.b
    with warnings.catch_warnings(action="ignore"):
        unit = np.abs(cost).max() or 1
        return a.sum() * ot.emd(a / a.sum(), b / b.sum(), cost / unit, numItermax=10**8)


def stranded(problem: Problem) -> float:
    """The least share of the mass that has to use forbidden pairs."""
    forbidden = np.isinf(problem.cost)
    if not forbidden.any():
        return 0.0
    return _simplex(problem, forbidden * 1.0)[forbidden].sum() / problem.a.sum()


def simplex_plan(problem: Problem) -> np.ndarray:
    """POT's plan, with placeholders lowered until it sees the other costs."""
    usual = problem.cost < problem.gate
    ceiling = 1e4 * (np.abs(problem.cost[usual]).max(initial=0) or 1)
    plan = _simplex(problem, np.minimum(problem.cost, ceiling))
    dust = plan < 8 * problem.eps * problem.a.sum()
    return np.where(np.isinf(problem.cost) | (dust & ~usual), 0, plan)


def paid(plan: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The terms of `<plan, cost>`."""
    return plan * np.where(plan > 0, cost, 0).astype(Wide)


def _errors(plan: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    return np.abs(plan.sum(1, Wide) - a).sum() + np.abs(plan.sum(0, Wide) - b).sum()


def _cost_rounding(problem: Problem) -> float:
    """Of a cost that the solver computes from points, as a share of it."""
    if problem.clouds is None:
        return 0.0
    return 4 * (problem.eps if problem.clouds[0].shape[1] <= 8 else problem.eps ** (2 / 3))


def lower_bound(problem: Problem, g: np.ndarray, claimed: float) -> str:
    """Under any status, the claim may not exceed what the potential proves."""
    reduced = problem.cost.astype(Wide) - g
    f, cols = reduced.min(1), reduced.argmin(1)
    rows = np.isfinite(f)
    slack = _cost_rounding(problem) * problem.a[rows] @ np.abs(problem.cost[rows, cols[rows]])
    return _first(a_false_bound=not claimed > problem.a @ f + problem.b @ g.astype(Wide) + slack)


def exact(problem: Problem, plan: np.ndarray, value: float, bound: float) -> str:
    """A feasible plan whose cost is near a true bound is optimal, and no dearer than POT's."""
    single = problem.dtype == np.float32
    terms, theirs = paid(plan, problem.cost), simplex_plan(problem)
    carried = np.abs(terms).sum()
    width = max((1e-3 if single else 1e-6) * abs(value), (4e-6 if single else 1e-12) * carried)
    width += (_cost_rounding(problem) + 16 * problem.eps) * carried
    width += plan.size * float(np.finfo(problem.dtype).tiny)  # terms that underflow
    comparable = _errors(theirs, problem.a, problem.b) < 1e-15 * problem.a.sum()
    their_terms = paid(theirs, problem.cost)
    mass_rounding = 32 * problem.eps * problem.a.sum() * np.abs(problem.cost[plan > 0]).max()
    return _first(
        negative_mass=plan.min() >= 0,
        marginals=_errors(plan, problem.a, problem.b) <= (5e-6 if single else 2e-11) * plan.sum(),
        value_is_not_the_cost=abs(value - terms.sum()) <= width,
        gap=terms.sum() - bound <= width,
        dearer_than_POT=not comparable or value <= their_terms.sum() + width + mass_rounding,
    )


def _kl(p: np.ndarray, q: np.ndarray) -> Any:
    with np.errstate(all="ignore"):
        return np.where(p > 0, p * np.log(p / q) - p + q, q).sum()


def _penalties(plan: np.ndarray, weights: Any, rho: Any) -> Any:
    """`rho` is one number, or one for each side. An exact side pays nothing."""
    sides = zip(np.broadcast_to(rho, 2), (1, 0), weights, strict=True)
    return sum(r * _kl(plan.sum(axis, Wide), w) for r, axis, w in sides if r < np.inf)


def entropic_value(problem: Problem, plan: np.ndarray, epsilon: float, rho: Any) -> Any:
    """The definition of `value`, at a plan."""
    a, b, plan = (part.astype(Wide) for part in (problem.a, problem.b, plan))
    value = paid(plan, problem.cost).sum() + epsilon * _kl(plan, np.outer(a, b))
    return value + (0 if rho is None else _penalties(plan, (a, b), rho))


def value_slack(problem: Problem, plan: np.ndarray, epsilon: float, tol: float) -> float:
    """What the tolerance allows: no placeholder that the plan leaves unused counts."""
    mass, carried = problem.a.sum(), np.abs(paid(plan, problem.cost)).sum()
    relative = 10 * max(tol, problem.eps**0.5) + _cost_rounding(problem)
    return relative * (carried + epsilon * mass * (1 + abs(np.log(mass))))


def _misfit(problem: Problem, found: Any) -> Any:
    """The mass by which a plan differs from that of its potentials, beyond their rounding."""
    cost, a, b, eps = problem.cost, problem.a.astype(Wide), problem.b.astype(Wide), problem.eps
    plan, f, g, epsilon = found.plan, found.f, found.g, found.epsilon
    with np.errstate(all="ignore"):
        finite = np.where(np.isinf(cost), 0, np.abs(cost))
        size = np.abs(f)[:, None] + np.abs(g) + finite + np.abs(g).max()
        blur = (8 * eps * size + _cost_rounding(problem) * finite) / epsilon + 1000 * eps
        exponent = np.log(np.outer(a, b)) + (f.astype(Wide)[:, None] + g - cost) / epsilon
        low, high = np.exp(exponent - blur), np.exp(exponent + blur)
        return (np.maximum(plan - high, 0) + np.maximum(low - plan, 0)).sum()


def entropic(problem: Problem, found: Any, rho: np.ndarray | None) -> str:
    """A plan of the right form with the right marginals is the optimum, and gives the value."""
    cost, a, b, eps = problem.cost, problem.a.astype(Wide), problem.b.astype(Wide), problem.eps
    plan, f, g, epsilon, tol = found.plan, found.f, found.g, found.epsilon, found.tol
    with np.errstate(all="ignore"):
        wanted = (a, b) if rho is None else (a * np.exp(-f / rho[0]), b * np.exp(-g / rho[1]))
    finite, moved = np.where(np.isinf(cost), 0, np.abs(cost)), min(a.sum(), wanted[0].sum())
    growth = 0 if rho is None else abs(np.log(max(moved / a.sum(), 1e-320)))
    allowed = (1.01 * tol + 30 * eps * (1 + growth)) * moved
    allowed += 100 * plan.size * float(np.finfo(problem.dtype).tiny) * max(1, a.sum())
    if rho is not None and rho[0] != rho[1]:  # The softer side's potential rounds as epsilon does.
        allowed += 2 * eps * plan.sum() * epsilon / rho.min()
    carried, error = np.abs(paid(plan, cost)).sum(), _errors(plan, *wanted)
    usual = 1e-4 if problem.dtype == np.float32 else 1e-8
    slack = value_slack(problem, plan, epsilon, tol) + 8 * eps * epsilon * a.sum() * b.sum()
    # Mending the error takes it along a chain of the pairs in use, at the most.
    slack += error * sum(cost.shape) * (finite[plan > 0].max(initial=0) + 50 * epsilon)
    value = entropic_value(problem, plan, epsilon, rho)
    # Mass under the tolerance may have a placeholder to pay, which only the potentials show.
    bound = a @ f + b @ g + epsilon * (a.sum() * b.sum() - plan.sum()) if rho is None else -np.inf
    if rho is not None:  # The plan pays this much more than the potentials prove.
        slack += _penalties(plan, wanted, rho)
        slack += 10 * tol * abs(value) + rho[rho < np.inf].max() * (4 * eps) ** 2 * a.sum()
    return _first(
        marginals=error <= allowed,
        form=_misfit(problem, found) <= allowed,
        loosened_tolerance=plan.sum() < 1e-30 * a.sum()
        or tol <= 1.01 * usual + 2 * eps * (carried / plan.sum() / epsilon + 100),
        value=value - slack <= found.value <= max(value, bound) + slack,
    )


def completed(problem: Problem, mass: float) -> Problem:
    """Partial transport as a whole one, with a last row and column for what stays behind."""
    a, b, cost = problem.a, problem.b, np.pad(problem.cost, (0, 1))
    mass, cost[-1, -1] = min(float(mass), a.sum(), b.sum()), np.inf
    return problem._replace(cost=cost, a=np.r_[a, b.sum() - mass], b=np.r_[b, a.sum() - mass])


def _overflow(problem: Problem, plan: np.ndarray, mass: float) -> Any:
    """By how much a plan exceeds the weights and misses the mass."""
    over = np.r_[plan.sum(1, Wide) - problem.a, plan.sum(0, Wide) - problem.b]
    return np.maximum(over, 0).sum() + abs(plan.sum(dtype=Wide) - mass)


def entropic_in_part(problem: Problem, found: Any, mass: float) -> str:
    """At the optimum, only the lines with their side's highest potential keep weight back."""
    plan, total = found.plan, max(problem.a.sum(), problem.b.sum())
    allowed, kept = 1.01 * found.tol * mass + 30 * problem.eps * total, 0.0
    for potential, weights, axis in (found.f, problem.a, 1), (found.g, problem.b, 0):
        rounding = (
            32 * problem.eps * (np.abs(potential) + abs(potential.max()) + 50 * found.epsilon)
        )
        below = potential < potential.max() - rounding
        kept += np.maximum(weights - plan.sum(axis, Wide), 0)[below].sum()
    used = np.abs(problem.cost[plan > 0]).max(initial=0) + 50 * found.epsilon
    slack = value_slack(problem, plan, found.epsilon, found.tol) + allowed * sum(plan.shape) * used
    slack += 8 * problem.eps * found.epsilon * total**2
    return _first(
        marginals=_overflow(problem, plan, mass) <= 2 * allowed,
        weight_kept_back=kept <= allowed,
        form=_misfit(problem, found) <= allowed,
        value=abs(found.value - entropic_value(problem, plan, found.epsilon, None)) <= slack,
    )


def exact_in_part(problem: Problem, found: Any, mass: float) -> str:
    """`exact`, for the plan with what it leaves behind."""
    whole, plan = completed(problem, mass), np.pad(found.plan, (0, 1))
    plan[:-1, -1] = np.maximum(problem.a - found.plan.sum(1), 0)
    plan[-1, :-1] = np.maximum(problem.b - found.plan.sum(0), 0)
    return exact(whole, plan, found.value, found.lower_bound)


def best_matching(problem: Problem, limit: float) -> tuple[int, float] | None:
    """How many gates or huge limits SciPy's optimum pays, and what else; None if infeasible."""
    cost = problem.cost.T if len(problem.a) > len(problem.b) else problem.cost
    cost = np.minimum(cost, limit)
    gated = np.isfinite(cost) & (cost >= min(problem.gate, _huge(problem, limit)))
    usual = np.abs(cost[np.isfinite(cost) & ~gated]).max(initial=0) or 1
    try:
        pairs = linear_sum_assignment(np.where(gated, 4 * len(cost) * usual, cost))
    except ValueError:
        return None
    return gated[pairs].sum(), cost[pairs][~gated[pairs]].sum(dtype=Wide)


def _huge(problem: Problem, limit: float) -> float:
    usual = np.abs(problem.cost[problem.cost < problem.gate]).max(initial=0)
    return limit if limit > 1e4 * usual else np.inf


def matching(problem: Problem, cols: np.ndarray, total: float, limit: float) -> str:
    """As few gates as SciPy's optimum, and the other costs as low."""
    best, rows = best_matching(problem, limit), np.flatnonzero(cols >= 0)
    if best is None:
        return "infeasible"
    costs, missing = problem.cost[rows, cols[rows]], min(problem.cost.shape) - len(rows)
    charges = np.r_[costs, np.full(missing, limit)]
    gated = charges >= min(problem.gate, _huge(problem, limit))
    rounding = 100 * problem.eps + _cost_rounding(problem)
    return _first(
        repeated_column=len(set(cols[rows])) == len(rows),
        total=abs(total - costs.sum()) <= rounding * np.abs(costs).sum(),
        gates=gated.sum() == best[0],
        dearer_than_SciPy=charges[~gated].sum(dtype=Wide) - best[1]
        <= rounding * np.abs(charges[~gated]).sum(),
    )


def scaling(problem: Problem, logs: tuple[np.ndarray, np.ndarray], tol: float) -> str:
    """The matrix `exp(-cost)`, scaled, has its sums to a tolerance that only its entries loosen."""
    plan = np.exp(logs[0].astype(Wide)[:, None] + logs[1] - problem.cost)
    mass, usual = problem.a.sum(), 1e-4 if problem.dtype == np.float32 else 1e-8
    used = np.abs(problem.cost[plan > 1e-30 * mass]).max() + 50
    needed = 4 * problem.eps * mass * sum(plan.shape) * used
    return _first(
        sums=_errors(plan, problem.a, problem.b) <= 1.01 * tol + 30 * problem.eps * mass,
        loosened_tolerance=tol <= usual * min(mass, 1) * 1.01 + needed,
    )
