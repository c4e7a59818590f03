"""Potentials can move against each other at no gain. Keep them near 0, where rounding is least."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.marginals import Marginal, Relaxed

# Roundings within which two sums over all lines count as equal.
_NOISE = 8
# The share of an answer's digits that may go to cancellation: the tolerances leave about half.
_DIGITS = 1 / 3
# More than a stage's fall of epsilon, so that a trial is not needed at every level.
_SHRINK = 4
# Offsets that keep placeholders unused are a few tens of epsilons a link: fractions start there.
_FIRST_BEARABLE = 16


def dwarfs(size: Array, scale: Array) -> Array:
    """Whether numbers of this size cost an answer on this scale a third of its digits."""
    return size * jnp.finfo(size.dtype).eps ** _DIGITS > scale


def levelled(problem: Problem, dual: Dual) -> tuple[Array, Array]:
    """The potentials, shifted against each other by the best constant.

    Relaxed marginals then demand equal mass, which damped steps are slow to achieve. Exact ones
    are indifferent, and so are stiff ones whose masses agree up to rounding.
    """
    f, g = dual.potentials(problem.epsilon)
    rows, cols = problem.rows, problem.cols
    if not (rows.exact or isinstance(rows, Relaxed)):
        return f, g
    shift = jnp.sum(cols.weights * g) / cols.weights.sum()
    if isinstance(rows, Relaxed) and isinstance(cols, Relaxed):
        total = rows.weights.sum()

        def surplus(shift: Any) -> Array:
            row_mass = jax.nn.logsumexp(
                (rows.origin - f - shift) / rows.rho, b=rows.weights / total
            )
            return row_mass - jax.nn.logsumexp(-(g - shift) / cols.rho, b=cols.weights / total)

        softness, now = 1 / rows.rho + 1 / cols.rho, surplus(0)
        stiff = jnp.abs(now - shift * softness) <= _NOISE * jnp.finfo(g.dtype).eps
        shift = jnp.where(stiff, shift, now / softness)
    return f + shift, g - shift


def is_unresolvable(problem: Problem, dual: Dual) -> Array:
    """Whether neighbouring floats of a typical potential are more than epsilon apart."""
    a, b = problem.rows.weights, problem.cols.weights
    size = (jnp.sum(a * jnp.abs(dual.f)) + jnp.sum(b * jnp.abs(dual.g))) / a.sum()
    return jnp.finfo(a.dtype).eps * size > problem.epsilon


def usable_start(init: Array, cold: Array, cols: Marginal, scale: Array) -> Array:
    """A caller's column potential without a common offset, and `cold` where it is far off."""
    init = lax.stop_gradient(init)
    anchor = init[lax.argmax(cols.weights, 0, jnp.int32)]
    init -= jnp.where(jnp.abs(anchor) > 8 * scale, anchor, 0)
    usable = jnp.isfinite(init) & cols.live & ~dwarfs(jnp.abs(init - cold), scale)
    return jnp.where(usable, init, cold)


class Shrinking(NamedTuple):
    """The search for smaller potentials, once the terms of the dual objective mostly cancel.

    Parts of a plan that no longer exchange mass keep whatever offsets they had, which would round
    their answers away. So a stage is tried again from 0 or, once that has failed, from a fraction
    of its potentials. Offsets that serve a purpose show as a loss in the objective.
    """

    size: Array
    """The sum of the terms' sizes at the last stage."""
    objective: Array
    bearable: Array
    """The ratio of the two that is put up with. It grows with each fraction that fails."""
    from_zero: Array
    on_trial: Array

    @classmethod
    def start(cls, problem: Problem, warm: bool) -> "Shrinking":
        """A `warm` start is put up with for as long as the value survives it."""
        one = jnp.ones_like(problem.epsilon)
        has_gauge = problem.rows.exact or isinstance(problem.rows, Relaxed)
        bearable = one * (
            jnp.finfo(one.dtype).eps ** -(0.5 if warm else _DIGITS) if has_gauge else jnp.inf
        )
        return cls(one, one, bearable, jnp.array(True), jnp.array(False))

    def after(
        self, problem: Problem, f: Array, g: Array, solved: Array
    ) -> tuple["Shrinking", Array, Array]:
        """The state after a stage, whether to undo that, and the factor on `g` for a new trial."""
        sides = problem.rows.around(f, problem.epsilon), problem.cols.around(g, problem.epsilon)
        rows, cols = (side.payoffs(0.0) for side in sides)
        size, objective = jnp.abs(rows).sum() + jnp.abs(cols).sum(), rows.sum() + cols.sum()
        blur, eps = problem.epsilon * problem.rows.weights.sum(), jnp.finfo(size.dtype).eps
        as_high = objective >= self.objective - _NOISE * eps * self.size - blur / 100
        undo = self.on_trial & ~(solved & as_high)
        failed = undo | (self.on_trial & (size > self.size / 2))
        raised = jnp.where(self.from_zero, _FIRST_BEARABLE, _SHRINK * self.bearable)
        bearable, from_zero = jnp.where(failed, raised, self.bearable), self.from_zero & ~failed
        most = bearable * (jnp.abs(objective) + blur)
        state = Shrinking(size, objective, bearable, from_zero, solved & ~undo & (size > most))
        return state, undo, jnp.where(from_zero, 0, most / (_SHRINK * size))
