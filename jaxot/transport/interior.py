"""The paper's interior-point baselines: the primal log barrier, and Mehrotra's method.

The barrier of a pair is weighted by `a b^T`, whose total is 1. That product is then the exact
start of the central path for any weights, and the duality gap on the path is `mu`: for equal
weights, the paper's `n^2 / t`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.graph import Graph
from jaxot.core.checks import given_or
from jaxot.core.numerics import roundoff
from jaxot.core.status import Status, first_status
from jaxot.core.trees import State, repeat
from jaxot.costs.forms import Stored
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Kernel, Problem
from jaxot.engine.linear import Hessian
from jaxot.engine.marginals import Marginal
from jaxot.engine.options import Options
from jaxot.transport.certificate import Bound, Found, Goal, Primal, bound, higher, no_plan, rounded

Pair = tuple[Array, Array]

_GROWTH = 5.0  # The default factor on t once a point is central. Not tuned.
_PATIENCE = 50  # Steps without a lower `mu` that show a stall. Not tuned.
_FINEST_MU = 1e-8  # In widths asked for. The gap on the path is `mu`, so only rounding is left.
_TO_BOUNDARY = 0.99  # The share of the way to 0 that a step may go: the textbook value.
_CENTRED = 0.5  # The relative change below which Newton's method is in its quadratic range.
_BACKTRACK, _ARMIJO = 0.8, 0.4  # The line search's factor and share: within the textbook ranges.
_MAX_BACKTRACKS = 60  # A backstop, at a step of 1e-6.
_MAX_CG = 2000  # Iterations of one accurate solve: a backstop.


class Program(NamedTuple):
    """A transport problem with mass 1. Its `costs` are 0 where the graph has no edge."""

    form: Stored
    graph: Graph
    costs: Array
    a: Array
    b: Array

    @classmethod
    def of(cls, cost: Stored, a: Array, b: Array) -> "Program":
        graph = Graph.of(cost).between(a, b)
        return cls(cost, graph, jnp.where(graph.edges, cost.values, 0), a / a.sum(), b / b.sum())

    @property
    def weights(self) -> Array:
        """Those of the pairs' barriers."""
        rows, cols, edges = self.graph
        return jnp.where(edges, rows.at(self.a) * cols.at(self.b), 0)

    def line_sums(self, values: Array) -> Pair:
        """The paper's M."""
        return self.graph.rows.sum(values), self.graph.cols.sum(values)

    def outer_sum(self, f: Array, g: Array) -> Array:
        """The paper's M^T."""
        return self.graph.rows.at(f) + self.graph.cols.at(g)


class Iterate(NamedTuple):
    """The plan is `ratio` times the barrier's weights: no ratio underflows with a weight.

    On the central path `ratio * slack = mu`, and `slack = cost - f - g`. Forbidden pairs put the
    start off its marginals. The barrier keeps the share `leeway` of that error, which falls with
    `mu`, so that it has an interior even where the problem has none.
    """

    ratio: Array
    slack: Array
    f: Array
    g: Array
    mu: Array
    leeway: Array
    step_size: Array


Advance = Callable[[Program, Iterate, Array | float], Iterate]
"""One iteration, given the factor by which t grows on the path."""


def starting_point(program: Program) -> Iterate:
    """The product of the weights, with potentials so low that the slacks are nearly equal."""
    edges = program.graph.edges
    cost = program.form.holding(jnp.where(edges, program.costs, jnp.inf))
    f = jnp.nan_to_num(cost.c_transform(jnp.zeros_like(program.b), axis=1), posinf=0)
    g = jnp.nan_to_num(cost.c_transform(f, axis=0), posinf=0)
    reduced = jnp.where(edges, program.costs - program.outer_sum(f, g), 0)
    mean = jnp.sum(program.weights * reduced) / program.weights.sum()
    mu = jnp.where(mean > 0, mean, 1)
    one = jnp.ones_like(mu)
    return Iterate(jnp.ones_like(reduced), reduced + mu, f - mu, g, 2 * mu, one, one)


def barrier_step(program: Program, at: Iterate, growth: Array | float) -> Iterate:
    """A Newton step on the primal barrier. Once the point is central, t grows."""
    weights = program.weights
    slack = program.costs - program.outer_sum(at.f, at.g)
    pull = 1 - at.ratio * slack / at.mu
    df, dg, change = _normal_equations(program, at.ratio, at.ratio / at.mu, pull, at.leeway)
    slope = jnp.sum(weights * change**2)
    linear = jnp.sum(weights * change * (1 - change))

    def tried(size: Array) -> State:
        fall = jnp.sum(weights * jnp.log1p(size * change)) - size * linear
        return State(size=size, more=(fall < _ARMIJO * size * slope) & ~central)

    central = jnp.abs(change).max() < _CENTRED
    first = vars(tried(_longest_step(change, _TO_BOUNDARY)))
    size = repeat(lambda last: tried(last.size * _BACKTRACK), _MAX_BACKTRACKS, **first).size
    mu, leeway = (jnp.where(central, value / growth, value) for value in (at.mu, at.leeway))
    ratio = at.ratio * (1 + size * change)
    return at._replace(ratio=ratio, f=at.f + df, g=at.g + dg, mu=mu, leeway=leeway, step_size=size)


def mehrotra_step(program: Program, at: Iterate, growth: Array | float) -> Iterate:
    """A predictor towards `mu = 0`, whose success sets the aim of the corrector."""
    weights, edges = program.weights, program.graph.edges
    violation = (program.costs - program.outer_sum(at.f, at.g) - at.slack) / at.slack

    def direction(aim: Array | float) -> tuple[Array, Array, Array, Array]:
        """The relative changes of ratio and slack sum to `aim - 1`."""
        df, dg, primal = _normal_equations(program, at.ratio, 1 / at.slack, aim - 1 - violation)
        return df, dg, primal, jnp.where(edges, aim - 1 - primal, 0)

    def moved(primal: Array, dual: Array, reach: float) -> tuple[Array, Array, Array, Array, Array]:
        sizes = _longest_step(primal, reach), _longest_step(dual, reach)
        ratio, slack = at.ratio * (1 + sizes[0] * primal), at.slack * (1 + sizes[1] * dual)
        return ratio, slack, jnp.sum(weights * ratio * slack) / weights.sum(), *sizes

    _, _, primal, dual = direction(0.0)
    centring = jnp.minimum(moved(primal, dual, 1.0)[2] / at.mu, 1) ** 3
    df, dg, primal, dual = direction(centring * at.mu / (at.ratio * at.slack) - primal * dual)
    ratio, slack, mu, size, dual_size = moved(primal, dual, _TO_BOUNDARY)
    f, g = at.f + dual_size * df, at.g + dual_size * dg
    return at._replace(ratio=ratio, slack=slack, f=f, g=g, mu=mu, step_size=size)


ADVANCES: dict[str, Advance] = {"barrier": barrier_step, "mehrotra": mehrotra_step}


class _Run(NamedTuple):
    at: Iterate
    primal: Primal
    dual: Bound
    progress: Progress
    lowest_mu: Array
    idle: Array
    """Steps since `mu` last fell."""


def interior_point(problem: Problem, goal: Goal, max_steps: Array, options: Options) -> Found:
    """Iterate until the bounds meet `goal`, or until `mu` stalls or is lost in rounding."""
    cost, a, b = problem.cost.stored(), goal.a, goal.b
    program = Program.of(cost, a, b)
    growth = lax.stop_gradient(given_or(options.growth, _GROWTH))
    start = starting_point(program)
    if options.method == "barrier":
        start = start._replace(mu=lax.stop_gradient(given_or(options.start_epsilon, start.mu)))

    def certify(at: Iterate) -> tuple[Primal, Bound]:
        dual = bound(cost, _tightened(cost, at.g, a, b), a, b)
        plan = _terminated_early(program, at.g, program.weights * at.ratio)
        return rounded(cost, program.form.holding(plan * a.sum()), a, b, dual), dual

    def advance(run: _Run) -> _Run:
        at = ADVANCES[options.method](program, run.at, growth)
        primal, dual = certify(at)
        dual = higher(run.dual, dual)
        primal = goal.better(run.primal, primal, dual)
        idle = jnp.where(at.mu < run.lowest_mu, 0, run.idle + 1)
        finest = _FINEST_MU * goal.width(primal) / a.sum()
        status = first_status(
            (goal.is_met(primal, dual), Status.CONVERGED),
            (~(at.mu > finest) | (idle >= _PATIENCE), Status.PRECISION_LIMIT),
            otherwise=Status.MAX_STEPS,
        )
        steps = run.progress.steps
        row_sums, col_sums = program.line_sums(program.weights * at.ratio)
        history = run.progress.history and run.progress.history.record(
            steps,
            error=jnp.abs(row_sums - program.a).sum() + jnp.abs(col_sums - program.b).sum(),
            step_size=at.step_size,
            gap=(primal.value - dual.value) / jnp.abs(primal.value),
            epsilon=at.mu,
        )
        progress = run.progress._replace(steps=steps + 1, status=status, history=history)
        return _Run(at, primal, dual, progress, jnp.minimum(at.mu, run.lowest_mu), idle)

    def unfinished(run: _Run) -> Array:
        return run.progress.unfinished & (run.progress.steps < max_steps)

    far = jnp.full_like(start.mu, jnp.inf)
    primal, dual = no_plan(cost, a, b), bound(cost, jnp.zeros_like(b), a, b)
    progress = Progress.at(problem, start.g, options.history)
    end = lax.while_loop(
        unfinished, advance, _Run(start, primal, dual, progress, far, jnp.int32(0))
    )
    return Found(end.primal.plan, end.dual.f, end.dual.g, end.progress)


def _tightened(cost: Stored, g: Array, a: Array, b: Array) -> Array:
    """A column potential that is no worse, and on the scale of the costs however far `g` ran."""
    g = jnp.where(b > 0, g, -jnp.inf)
    f = cost.c_transform(g - g.max(), axis=1)
    return jnp.nan_to_num(cost.c_transform(jnp.where(a > 0, f, -jnp.inf), axis=0), posinf=0)


def _terminated_early(program: Program, g: Array, plan: Array) -> Array:
    """If each row's least reduced cost makes a feasible plan, that is optimal. Else `plan`."""
    rows, cols, edges = program.graph
    reduced = jnp.where(edges, program.costs - cols.at(g), jnp.inf)
    least = edges & (reduced == rows.at(program.form.holding(reduced).min(1)))
    vertex = jnp.where(least, rows.at(program.a), 0)
    error = jnp.abs(cols.sum(vertex) - program.b).sum()
    return jnp.where(error <= 8 * roundoff(g), vertex, plan)


def _normal_equations(
    program: Program, ratio: Array, response: Array, pull: Array, leeway: Array | float = 0
) -> tuple[Array, Array, Array]:
    """Changes of f and g, and the relative change `pull + response * (df + dg)` of the plan.

    They give the plan its marginals. The system is regularised and solved matrix-free.
    """
    a, b = program.a, program.b
    plan = program.weights * ratio
    row_sums, col_sums = program.line_sums(plan * (1 + pull) - leeway * program.weights)
    lacking = (1 - leeway) * a - row_sums, (1 - leeway) * b - col_sums
    conductance = plan * response
    kernel = Kernel(program.form.holding(conductance), Marginal(a), Marginal(b), a.dtype)
    hessian = Hessian(kernel, jnp.ones_like(a), jnp.ones_like(b), *program.line_sums(conductance))
    eps = roundoff(a)
    damping = 16 * eps * hessian.col_diagonal
    df, dg = hessian.solve(lacking, damping, eps**0.6, _MAX_CG)
    return df, dg, jnp.where(program.graph.edges, pull + response * program.outer_sum(df, dg), 0)


def _longest_step(relative_change: Array, reach: float) -> Array:
    """The largest size up to 1 that goes no more than `reach` of the way to 0."""
    return reach / jnp.maximum(-relative_change.min(), reach)
