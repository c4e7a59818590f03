"""The one implicit rule: derivatives of a root through its residual, with nothing unrolled."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.kernel import Dual, Problem
from jaxot.balancing.linear import Hessian, reciprocal

Root = TypeVar("Root")
Pair = tuple[Array, Array]

DIFF_MODES = ("reverse", "forward")

_MAX_CG = 5000
_MAX_REFINEMENTS = 8


def implicit(
    residual: Callable[[Any, Root], Root],
    solve: Callable[[Any, Root, Root], Root],
    params: Any,
    root: Root,
    diff: str = "reverse",
) -> Root:
    """Return `root`, with the derivatives in `params` that `residual(params, root) = 0` implies.

    The residual's Jacobian in the root must be symmetric, as that of a gradient is.
    `solve(params, root, rhs)` applies its inverse, and is itself never differentiated. Neither
    function may close over traced values: pass those in `params`.
    """

    def inverse(params: Any, root: Root, rhs: Root) -> Root:
        jacobian = jax.linearize(lambda root: residual(params, root), root)[1]
        fixed = lax.stop_gradient((params, root))
        return lax.custom_linear_solve(jacobian, rhs, lambda _, b: solve(*fixed, b), symmetric=True)

    # The rule calls the function itself, which is what makes higher derivatives right.
    @jax.custom_jvp
    def forward(params: Any, root: Root) -> Root:
        return root

    @forward.defjvp
    def tangent(primals: tuple[Any, Root], tangents: tuple[Any, Root]) -> tuple[Root, Root]:
        params, root = primals[0], forward(*primals)
        change = jax.jvp(lambda params: residual(params, root), (params,), (tangents[0],))[1]
        return root, inverse(params, root, jax.tree.map(jnp.negative, change))

    def save(params: Any, root: Root) -> tuple[Root, tuple[Any, Root]]:
        root = forward(params, root)
        return root, (params, root)

    def pull_back(saved: tuple[Any, Root], cotangent: Root) -> tuple[Any, None]:
        params, root = saved
        adjoint = inverse(params, root, jax.tree.map(jnp.negative, cotangent))
        return jax.vjp(lambda params: residual(params, root), params)[1](adjoint)[0], None

    reverse = jax.custom_vjp(lambda params, root: forward(params, root))
    reverse.defvjp(save, pull_back)
    return (reverse if diff == "reverse" else forward)(params, lax.stop_gradient(root))


def at_optimum(objective: Callable[[Any, Root], Array], params: Any, root: Root) -> Array:
    """`objective(params, root)` at a stationary `root`: its first derivative needs no solve."""

    @jax.custom_jvp
    def value(params: Any, root: Root) -> Array:
        return objective(params, root)

    @value.defjvp
    def envelope(primals: tuple[Any, Root], tangents: tuple[Any, Root]) -> tuple[Array, Array]:
        params, root = primals
        change = jax.jvp(lambda params: objective(params, root), (params,), (tangents[0],))[1]
        return value(params, root), change

    return value(params, root)


def excess(problem: Problem, dual: Dual) -> Pair:
    """Row and column sums less their demand: the residual whose Jacobian is `Hessian`."""
    kernel = problem.kernel(dual)
    rows, cols = kernel.shortfall(kernel.scaled(dual.s, dual.t))
    return -rows, -cols


def solve_hessian(problem: Problem, dual: Dual, rhs: Pair) -> Pair:
    """Apply the inverse Jacobian of `excess` in `(s, t)` accurately, or give NaN.

    Slight damping keeps CG safe on the singular system, and refinement takes its bias out.
    """
    kernel = problem.kernel(dual)
    hessian = Hessian.at(kernel, kernel.scaled(dual.s, dual.t))
    single = kernel.dtype == jnp.float32
    damping, cg_tol, goal, acceptable = (
        (1e-6, 1e-4, 2e-6, 1e-3) if single else (1e-12, 1e-9, 1e-11, 1e-7)
    )
    scales = [jnp.sqrt(reciprocal(d)) for d in (hessian.row_diagonal, hessian.col_diagonal)]

    def norm(pair: Pair) -> Array:
        return jnp.maximum(*(jnp.abs(w * side).max() for w, side in zip(scales, pair, strict=True)))

    size = norm(rhs)
    unit = jax.tree.map(lambda side: side / jnp.where(size > 0, size, 1), rhs)
    State = tuple[Array, Pair, Pair, Array]

    def refine(state: State) -> State:
        count, solution, remainder, _ = state
        change = hessian.solve(remainder, damping * hessian.col_diagonal, cg_tol, _MAX_CG)
        solution = jax.tree.map(jnp.add, solution, change)
        return (
            count + 1,
            solution,
            jax.tree.map(jnp.subtract, unit, hessian(*solution)),
            norm(remainder),
        )

    def improving(state: State) -> Array:
        left = norm(state[2])
        return (state[0] < _MAX_REFINEMENTS) & (left > goal) & (left < 0.7 * state[3])

    start = jnp.int32(0), jax.tree.map(jnp.zeros_like, rhs), unit, size + jnp.inf
    _, solution, remainder, _ = lax.while_loop(improving, refine, start)
    size = jnp.where(norm(remainder) <= acceptable, size, jnp.nan)
    return solution[0] * size, solution[1] * size


def differentiable(problem: Problem, dual: Dual, diff: str = "reverse") -> Dual:
    """Give the solution of `problem` its derivatives. They all flow through the log-scalings."""

    def located(params: tuple[Problem, Pair], root: Pair) -> tuple[Problem, Dual]:
        return params[0], Dual(*params[1], *root)

    base = lax.stop_gradient((dual.f, dual.g))
    scalings = implicit(
        lambda params, root: excess(*located(params, root)),
        lambda params, root, rhs: solve_hessian(*located(params, root), rhs),
        (problem, base),
        (dual.s, dual.t),
        diff,
    )
    return Dual(*base, *scalings)
