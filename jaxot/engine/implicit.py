"""The one implicit rule: derivatives of a root through its residual, with nothing unrolled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from jaxot.core.arrays import computed, sums
from jaxot.core.habits import lenient
from jaxot.core.numerics import reciprocal, tiny
from jaxot.core.trees import State, poison, repeat, select
from jaxot.engine.kernel import Dual, Problem, Scaled, pays_in_float32
from jaxot.engine.linear import Hessian

Root = TypeVar("Root")
Pair = tuple[Array, Array]

DIFF_MODES = ("reverse", "forward")

_MAX_CG = 5000  # Iterations of a round: a backstop, past which the derivative may be NaN.
_MAX_REFINEMENTS = 8  # Rounds that take the damping's bias out: a backstop, as two mostly do.
_ROUGH_REFINEMENTS = 2  # Of those in float32: each gains five digits, and the goal needs nine.
_RESTART, _MAX_RESTARTS = 20, 20  # Of GMRES: JAX's default, and a backstop.
_LOOSEST_GOAL = 1e-4  # The remainder for a loose answer: gradients then hold to about 5e-4.


class _Accuracy(NamedTuple):
    """Of the linear solve. All but damping and leak are remainders relative to the right side."""

    damping: float
    cg: float
    goal: float
    acceptable: float
    usable: float
    """What is still better than a solve with the `leak`, which dwarfs the remainder's rounding."""
    leak: float


# Against finite differences, damping of 1e-8 blew up in float32 and 1e-5 biased a solve by 9%.
_ACCURACY = {
    "float32": _Accuracy(damping=1e-6, cg=1e-5, goal=2e-6, acceptable=1e-3, usable=1e-2, leak=1e-3),
    "float64": _Accuracy(
        damping=1e-12, cg=1e-10, goal=3e-9, acceptable=1e-7, usable=1e-4, leak=1e-8
    ),
}


class _Refinement(NamedTuple):
    solution: Pair
    remainder: Pair
    left: Array
    rounds: Array | int = 0
    stalled: Array | bool = False


def implicit(
    residual: Callable[[Any, Root], Root],
    solve: Callable[[Any, Root, Root], Root] | None,
    params: Any,
    root: Root,
    diff: str = "reverse",
) -> Root:
    """Return `root`, with the derivatives in `params` that `residual(params, root) = 0` implies.

    The residual's Jacobian in the root must be symmetric, as that of a gradient is.
    `solve(params, root, rhs)` applies its inverse, and is itself never differentiated. Neither
    function may close over traced values: pass those in `params`. Without `solve`, the Jacobian
    may be any that is near the identity, as that of a fixed point is.
    """

    def inverse(params: Any, root: Root, rhs: Root) -> Root:
        jacobian = jax.linearize(lambda root: residual(params, root), root)[1]
        if solve is None:
            return lax.custom_linear_solve(jacobian, rhs, _by_gmres, _by_gmres)
        fixed = lax.stop_gradient((params, root))
        return lax.custom_linear_solve(jacobian, rhs, lambda _, b: solve(*fixed, b), symmetric=True)

    # The rule calls the function itself, which is what makes higher derivatives right.
    @jax.custom_jvp
    def forward(params: Any, root: Root) -> Root:
        return root

    @forward.defjvp
    @lenient
    def tangent(primals: tuple[Any, Root], tangents: tuple[Any, Root]) -> tuple[Root, Root]:
        params, root = primals[0], forward(*primals)
        change = jax.jvp(lambda params: residual(params, root), (params,), (tangents[0],))[1]
        return root, inverse(params, root, jax.tree.map(jnp.negative, change))

    def save(params: Any, root: Root) -> tuple[Root, tuple[Any, Root]]:
        root = forward(params, root)
        return root, (params, root)

    @lenient
    def pull_back(saved: tuple[Any, Root], cotangent: Root) -> tuple[Any, None]:
        params, root = saved
        adjoint = inverse(params, root, jax.tree.map(jnp.negative, cotangent))
        return jax.vjp(lambda params: residual(params, root), params)[1](adjoint)[0], None

    reverse = jax.custom_vjp(lambda params, root: forward(params, root))
    reverse.defvjp(save, pull_back)
    # `pull_back` relies on symmetry. JAX transposes any other Jacobian by itself.
    return (reverse if diff == "reverse" and solve else forward)(params, lax.stop_gradient(root))


def _by_gmres(operator: Callable[[Array], Array], rhs: Any) -> Any:
    """The solution, or NaN."""
    accuracy, size = _ACCURACY[rhs.dtype.name], jnp.linalg.norm(rhs)
    unit, limits = rhs * reciprocal(size), {"restart": _RESTART, "maxiter": _MAX_RESTARTS}
    x = gmres(operator, unit, tol=accuracy.acceptable / 10, solve_method="incremental", **limits)[0]
    return poison(x * size, ~(jnp.linalg.norm(operator(x) - unit) <= accuracy.usable))


def at_optimum(
    objective: Callable[[Any, Root], Array], params: Any, root: Root, known: Array
) -> Array:
    """The `known` value of `objective(params, root)`, with its derivatives at a stationary `root`.

    The first of them needs no linear solve.
    """

    @jax.custom_jvp
    def value(params: Any, root: Root, known: Array) -> Array:
        return known

    @value.defjvp
    @lenient
    def envelope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        params, root, _ = primals
        change = jax.jvp(lambda params: objective(params, root), (params,), (tangents[0],))[1]
        return value(*primals), change

    return value(params, root, known)


def excess(problem: Problem, dual: Dual) -> Pair:
    """Row and column sums less their demand: the residual whose Jacobian is `Hessian`."""
    kernel = problem.kernel(dual)
    rows, cols = kernel.shortfall(kernel.scaled(dual.s, dual.t))
    return -rows, -cols


def solve_hessian(problem: Problem, dual: Dual, rhs: Pair, for_plan: bool = False) -> Pair:
    """Apply the inverse Jacobian of `excess` in `(s, t)` as accurately as `dual` is, or give NaN.

    `for_plan`, links too weak for that are cut instead: every line then leaks a little.
    """
    kernel = problem.kernel(dual)
    at = kernel.scaled(dual.s, dual.t)
    hessian, accuracy = Hessian.at(kernel, at), _ACCURACY[kernel.dtype.name]
    # The share of mass that a unit change of cost moves over a pair as weak as the damping.
    negligible = jnp.minimum(10 * accuracy.damping / jnp.minimum(problem.epsilon, 1), 0.1)

    def attempt(state: State) -> State:
        more = 1 + jnp.asarray(state.count, kernel.dtype) * accuracy.leak
        rows, cols = more * hessian.row_diagonal, more * hessian.col_diagonal
        leaky = dataclasses.replace(hessian, row_diagonal=rows, col_diagonal=cols)
        solution, solved = _refined(leaky, at, rhs, accuracy.usable, negligible)
        return State(solution=solution, more=~solved)

    if for_plan:
        end = repeat(attempt, 2, solution=rhs, more=True)
        return poison(end.solution, end.more)
    solution, solved = _refined(hessian, at, rhs, accuracy.acceptable)
    return poison(solution, ~solved)


def _refined(
    hessian: Hessian, at: Scaled, rhs: Pair, acceptable: float, negligible: Array | float = 0
) -> tuple[Pair, Array]:
    """The solution, and whether it is one.

    Slight damping keeps CG safe on the singular system, and refinement takes its bias out.
    A remainder that is below `negligible` times each line's mass is no failure.
    """
    kernel = hessian.kernel
    accuracy = _ACCURACY[kernel.dtype.name]
    goal = jnp.clip(4 * at.error, accuracy.goal, _LOOSEST_GOAL)
    diagonals = hessian.row_diagonal, hessian.col_diagonal
    # Exact marginals leave `(s + c, t - c)` free, and only rounding pulls in that direction.
    curvature, trace = sums((kernel.rows.curvature(at.s), kernel.cols.curvature(at.t)), diagonals)
    along_free = jnp.where((curvature == 0) & kernel.cols.has_gauge, reciprocal(trace), 0)

    def in_range(pair: Pair) -> Pair:
        pull = sums((pair[0], -pair[1]))[0] * along_free
        return hessian.felt((pair[0] - pull * diagonals[0], pair[1] + pull * diagonals[1]))

    def norm(pair: Pair, power: float = 0.5) -> Array:
        sides = (
            abs(r) / jnp.maximum(d, tiny(d)) ** power for r, d in zip(pair, diagonals, strict=True)
        )
        return jnp.maximum(*(side.max() for side in sides))

    rhs = jnp.where(kernel.rows.live, rhs[0], 0), jnp.where(kernel.cols.live, rhs[1], 0)
    rhs = hessian.felt(rhs)  # or a tied line of next to no mass would set the size
    rhs = computed(rhs[0]), computed(rhs[1])  # where it cancels, two evaluations would disagree
    size = norm(rhs)
    unit = in_range(jax.tree.map(lambda side: side / jnp.where(size > 0, size, 1), rhs))

    def refine(inner: Hessian, state: _Refinement) -> _Refinement:
        limits = _ACCURACY[inner.kernel.dtype.name]
        # CG weighs weak columns more than `norm` does, so a loose round may gain nothing.
        tol = jnp.where(state.stalled, limits.cg, jnp.clip(goal / 2 / state.left, limits.cg, 0.01))
        change = inner.solve(state.remainder, limits.damping * diagonals[1], tol, _MAX_CG)
        solution = jax.tree.map(jnp.add, state.solution, change)
        remainder = in_range(jax.tree.map(jnp.subtract, unit, hessian(*solution)))
        left = norm(remainder)
        stalled = ~(left < 0.7 * state.left)
        rounds = jnp.where(stalled & (tol <= limits.cg), 0, state.rounds - 1)
        best = select(
            left < state.left, _Refinement(solution, remainder, left, rounds, stalled), state
        )
        return best._replace(rounds=rounds, stalled=stalled)

    def refined(inner: Hessian, state: _Refinement) -> _Refinement:
        rounds = _MAX_REFINEMENTS if inner is hessian else _ROUGH_REFINEMENTS
        return lax.while_loop(
            lambda state: (state.rounds > 0) & (state.left > goal),
            functools.partial(refine, inner),
            state._replace(rounds=jnp.int32(rounds), stalled=jnp.array(False)),
        )

    rough = _rough(hessian)
    state = refined(rough, _Refinement(jax.tree.map(jnp.zeros_like, rhs), unit, norm(unit)))
    if rough is not hessian:
        state = lax.cond(state.left > goal, functools.partial(refined, hessian), lambda s: s, state)
    solved = state.left <= jnp.maximum(acceptable, 10 * goal)
    solved |= size * norm(state.remainder, 1) <= negligible
    return (state.solution[0] * size, state.solution[1] * size), solved


def _rough(hessian: Hessian) -> Hessian:
    """On a large float64 matrix, a float32 copy does most of the work at half the traffic."""
    matrix = hessian.kernel.matrix
    if not pays_in_float32(matrix):
        return hessian
    single = matrix.map(lambda entry, *_: entry.astype(jnp.float32))
    rough = dataclasses.replace(hessian.kernel, matrix=single, dtype=jnp.dtype(jnp.float32))
    return dataclasses.replace(hessian, kernel=rough)


def differentiable(
    problem: Problem, dual: Dual, diff: str = "reverse", *, for_plan: bool = False
) -> Dual:
    """Give the solution of `problem` its derivatives. They all flow through the log-scalings.

    Where parts of a plan exchange less mass than rounding, their potentials float against each
    other and have no derivative that can be computed. The plan itself does not feel that, and its
    logarithm still needs a way down, so scalings `for_plan` keep a derivative there.
    """

    def located(params: tuple[Problem, Pair], root: Pair) -> tuple[Problem, Dual]:
        return params[0], Dual(*params[1], *root)

    def solve(params: tuple[Problem, Pair], root: Pair, rhs: Pair) -> Pair:
        return solve_hessian(*located(params, root), rhs, for_plan)

    base = lax.stop_gradient((dual.f, dual.g))
    scalings = implicit(
        lambda params, root: excess(*located(params, root)),
        solve,
        (problem, base),
        (dual.s, dual.t),
        diff,
    )
    return Dual(*base, *scalings)


def differentiable_columns(problem: Problem, dual: Dual, diff: str = "reverse") -> Array:
    """Likewise `t` alone, for rows that are then fitted to it, and so keep ties that may change."""

    def residual(params: tuple[Problem, Dual], t: Array) -> Array:
        kernel = params[0].kernel(params[1])
        return -kernel.shortfall(kernel.with_fitted_rows(t))[1]

    def solve(params: tuple[Problem, Dual], t: Array, rhs: Array) -> Array:
        return solve_hessian(*params, (jnp.zeros_like(params[1].s), rhs), for_plan=True)[1]

    return implicit(residual, solve, (problem, lax.stop_gradient(dual)), dual.t, diff)
