"""Potentials can move against each other at no gain. Keep them near 0, where rounding is least."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import sums
from jaxot.core.numerics import roundoff
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.marginals import Marginal

_NOISE = 8  # Roundings within which two sums over all lines count as equal. Not tuned.
_DIGITS = 1 / 3  # The share of digits that may go to cancellation: tolerances leave about half.
_SHRINK = 4  # Of potentials on trial: over a stage's growth, so that not every level needs one.
_FIRST_BEARABLE = 16  # Offsets that keep placeholders unused are some tens of epsilons a link.


def dwarfs(size: Array, scale: Array) -> Array:
    """Whether numbers of this size cost an answer on this scale a third of its digits."""
    return size * roundoff(size) ** _DIGITS > scale


def levelled(problem: Problem, dual: Dual) -> tuple[Array, Array]:
    """The potentials, shifted against each other by the best constant.

    The two sides then demand equal mass, which damped steps are slow to achieve. Those of a
    balanced problem are indifferent, and so are stiff ones whose masses agree up to rounding.
    """
    f, g = dual.potentials(problem.epsilon)
    rows, cols = problem.rows, problem.cols
    shift = jnp.divide(*sums(cols.weights * g, cols.weights))
    if not problem.is_balanced:
        unit, softness = rows.weights.sum(), 1 / rows.stiffness + 1 / cols.stiffness
        surplus = rows.log_mass(f, unit) - cols.log_mass(g, unit)
        stiff = (jnp.abs(surplus - shift * softness) <= _NOISE * roundoff(g)) | (softness == 0)
        shift = jnp.where(problem.has_gauge, jnp.where(stiff, shift, surplus / softness), 0)
    return f + shift, g - shift


def evening(f: Array, g: Array, a: Array, b: Array) -> Array:
    """The constant to move from `f` to `g` so that `<a, f> = <b, g>`, as results have it."""
    return jnp.divide(*sums((a * f, -b * g), (a, b)))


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
    def start(cls, problem: Problem, warm: Array | bool) -> "Shrinking":
        """A `warm` start is put up with for as long as the value survives it."""
        one = jnp.ones_like(problem.epsilon)
        bearable = jnp.where(warm, one * roundoff(one) ** -0.5, roundoff(one) ** -_DIGITS)
        bearable = jnp.where(problem.has_gauge, bearable, jnp.inf)
        return cls(one, one, bearable, jnp.array(True), jnp.array(False))

    def after(
        self, problem: Problem, f: Array, g: Array, solved: Array
    ) -> tuple["Shrinking", Array, Array]:
        """The state after a stage, whether to undo that, and the factor on `g` for a new trial."""
        sides = problem.rows.around(f, problem.epsilon), problem.cols.around(g, problem.epsilon)
        rows, cols = (side.payoffs(0.0) for side in sides)
        size, objective, mass = sums((abs(rows), abs(cols)), (rows, cols), problem.rows.weights)
        blur, eps = problem.epsilon * mass, roundoff(size)
        as_high = objective >= self.objective - _NOISE * eps * self.size - blur / 100
        undo = self.on_trial & ~(solved & as_high)
        failed = undo | (self.on_trial & (size > self.size / 2))
        raised = jnp.where(self.from_zero, _FIRST_BEARABLE, _SHRINK * self.bearable)
        bearable, from_zero = jnp.where(failed, raised, self.bearable), self.from_zero & ~failed
        most = bearable * (jnp.abs(objective) + blur)
        state = Shrinking(size, objective, bearable, from_zero, solved & ~undo & (size > most))
        return state, undo, jnp.where(from_zero, 0, most / (_SHRINK * size))
