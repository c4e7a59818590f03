"""Unbalanced transport on nearest neighbours, which leaves out what has no counterpart."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import add_rows
from jaxot.core.numerics import matmul, ratio, roundoff
from jaxot.core.programs import program
from jaxot.core.status import Status
from jaxot.core.trees import State, blank, pytree, repeat, select
from jaxot.core.xla import one_by_one
from jaxot.costs.forms import Sparse
from jaxot.engine.alternation import Balanced, Iterate, Tuning, alternate
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Relaxed
from jaxot.registration.clusters import refine_on_clusters
from jaxot.registration.couplings import PoseCoupling, no_potentials
from jaxot.registration.geometry import dot, thin
from jaxot.registration.models import Spring
from jaxot.registration.placement import NEIGHBOURS, Outcome
from jaxot.registration.planes import has_planes
from jaxot.registration.scene import Options, Scene
from jaxot.registration.shortlist import are_apart
from jaxot.registration.softening import Softening, likeliest_smoothing, softened
from jaxot.registration.surfaces import Nearby, nearest
from jaxot.registration.updates import Pull
from jaxot.spatial.selection import Best

_BLURRED_NEIGHBOURS = 64  # That under a given epsilon, which may be wide. Not tuned.
_RHO = 1.5  # In epsilons: near the 1 that coped with outliers in trials.
_BENDING_RHO = 10.0  # In epsilons, while a spline has yet to reach far parts. Not tuned.
_WIDTH = 1 + 2 * _RHO  # Exact: a lone pair keeps the mass exp(-cost / (width * epsilon)).
_SPREAD = 3.0  # Width times epsilon, over the mean cost of a match. Not tuned.
_LEAST_TANGENTIAL = 1 / 20  # The least weight of distance along a surface. Not tuned.
# By dimension, the farthest neighbour's squared distance over the nearest's that shows a copy. It
# is four times what evenly spaced points give by chance: on a curve 192, and on a surface 16.
_COPY = {2: 768, 3: 64}
_JUDGES = 2048  # The points by which the misfit is judged, which gives it to a few percent.
_REWEIGHINGS = 6  # Rounds in which the misfit and the width settle on each other. Not tuned.
_STEPS_A_SEARCH = 40  # The most updates on one list of neighbours. Not tuned.
_DRIFT = 0.25  # Of the distance to the farthest neighbour: lists are then stale. Not tuned.
# Of the spring, in epsilons, so that a copy stays exact. From the true pose, depth scans that share
# a tenth crept by up to 68 degrees without it, 4.9 with 10, and 3.2 with 30.
_STIFFNESS = 30.0
# The shares of the source touching the target between which the spring fades to nothing. Those
# depth scans touch by about the first; scans that touch by the second did not creep.
_THIN, _AMPLE = 0.25, 0.5
# A point touches if its nearest neighbour's squared distance is under this share of the farthest's.
# On a surface that share is about 1/8, and far from it 1.
_AMONG = 0.4


class _Tuning(NamedTuple):
    epsilon: Array
    tangential: Array  # The weight of distance along the target's surface.


class _Misfit(NamedTuple):
    """Mean squared distances to the neighbours, over the source points that have a counterpart."""

    nearest: Array
    across: Array
    farthest: Array

    @property
    def room(self) -> Array:
        """From 1, where the nearest is as near as chance would have it, to 10 for a copy."""
        return jnp.clip(self.farthest / (16 * self.nearest + 1e-30), 1, 10)

    @property
    def least_epsilon(self) -> Array:
        return 1e-7 * self.farthest + (100 * roundoff(self.farthest)) ** 2


@pytree
class _Neighbours(PoseCoupling):
    """Each source point may send mass to the target points that were last found `nearby`."""

    nearby: Nearby
    allowed: Array  # Those of them that were within `max_distance`.
    judges: tuple[Array, Array, Nearby]  # Transposed features, weights and neighbours of a sample.

    @staticmethod
    def of(scene: Scene, options: Options, found: Best, flat: bool) -> "_Neighbours":
        nearby, weights = Nearby.of(found, scene.target, flat), scene.source.weights
        allowed = nearby.present & (options.max_distance**2 >= found.scores.T)
        judges = scene.model.features(scene.source.points).T, weights * allowed[0], nearby
        if len(weights) > _JUDGES:
            index = thin(weights > 0, _JUDGES)
            judges = jax.tree.map(lambda part: part[..., index], judges)
        return _Neighbours.on(scene, options, nearby, allowed, judges)

    def problem(self, pose: Array, tuning: _Tuning, memo: State) -> Problem:
        squared, normal = self.nearby.squares(matmul(pose.T, self.features.T))
        costs = normal + tuning.tangential * (squared - normal)
        costs = jnp.where(self.allowed, costs, jnp.inf)
        form = Sparse.of_lists(self.nearby.cols, costs, len(self.target.weights))
        a, b, rho = self.weights, self.target.weights, _RHO * tuning.epsilon
        return Problem(form, Relaxed(a, rho), Relaxed(b, rho), tuning.epsilon)

    def pull(self, plan: Any, tuning: _Tuning) -> Pull:
        sums = jnp.stack([add_rows(plan.values * axis) for axis in self.nearby.points], 1)
        pull, planes = Pull.of(self.features, plan.sum(1), sums), self.nearby.planes
        if planes is None:
            return pull
        eye = jnp.eye(len(planes), dtype=planes.dtype)[..., None]
        return pull._replace(metric=planes + tuning.tangential * (eye - planes))

    def balance(self, pose: Array, tuning: _Tuning, before: Iterate, tol: Array) -> Balanced:
        """With `rho` this near to epsilon each sweep halves the error: Newton steps do not pay."""
        problem = self.problem(pose, tuning, before.memo)
        dual = before.memo.dual._replace(f=problem.rows.cap(problem.cost.min(1)))
        kernel = problem.kernel(dual)
        at = kernel.sweep(kernel.sweep(kernel.with_fitted_rows(dual.t)))
        # Misplaced mass moves the pose by no more than the width of the matching.
        needed = tol * lax.rsqrt(_WIDTH * tuning.epsilon) + 100 * roundoff(tol)
        pull = self.pull(kernel.entries(at.s, at.t), tuning)
        memo = State(dual=dual._replace(s=at.s, t=at.t))
        accurate = at.error <= needed * at.row_sums.sum()
        return Balanced(pull, memo, accurate=accurate | (pull.mass.sum() == 0))

    def retune(self, pose: Array, before: Iterate) -> tuple[_Tuning, Array]:
        """After one step, follow the misfit or halve epsilon down to a given one."""
        tuning, given = before.tuning, self.options.epsilon
        if given is None:
            wanted = self.calibrated(self.misfit(pose, tuning))
            suits = jnp.abs(jnp.log(jnp.stack(wanted) / jnp.stack(tuning))).max() < 0.2
            return select(suits | (before.held == 0), tuning, wanted), suits
        epsilon = jnp.maximum(given, tuning.epsilon / jnp.where(before.held == 0, 1, 2))
        return tuning._replace(epsilon=epsilon), epsilon == given

    def misfit(self, pose: Array, tuning: _Tuning) -> _Misfit:
        """How the points lie to their neighbours."""
        features, weights, nearby = self.judges
        squared, normal = nearby.squares(matmul(pose.T, features))
        farthest = jnp.where(nearby.present, squared, 0).max(0)
        nearest = jnp.minimum(jnp.where(nearby.present, squared, jnp.inf).min(0), farthest)
        normal = jnp.where(nearby.present & (squared <= 1.001 * nearest), normal, nearest).min(0)

        def reweigh(tuning: _Tuning, _: None) -> tuple[_Tuning, Array]:
            cost = normal + tuning.tangential * (nearest - normal)
            cost -= jnp.where(weights > 0, cost, jnp.inf).min()
            mass = weights * jnp.exp(-jnp.maximum(cost, 0) / (_WIDTH * tuning.epsilon))
            means = matmul(jnp.stack([nearest, normal, farthest]), ratio(mass, mass.sum()))
            return self.calibrated(_Misfit(*means), roomy=False), means

        return _Misfit(*lax.scan(reweigh, tuning, length=_REWEIGHINGS)[1][-1])

    def calibrated(self, misfit: _Misfit, roomy: bool = True) -> _Tuning:
        """The tuning that suits the misfit.

        Points that lie much nearer to one partner than to the rest are copies of it, and get plain
        least squares with room to spare. Otherwise they are other samples of one surface, and
        distance along it counts as little as the misfit says.
        """
        tangential = jnp.ones_like(misfit.nearest)
        if self.nearby.planes is not None:
            along = (misfit.nearest - misfit.across) / (len(self.nearby.planes) - 1)
            tangential = jnp.clip(2 * ratio(misfit.across, along) ** 3, _LEAST_TANGENTIAL, 1)
            is_copy = misfit.farthest > _COPY[len(self.nearby.planes)] * misfit.nearest
            tangential = jnp.where(is_copy, 1, tangential)
        cost = misfit.across + tangential * (misfit.nearest - misfit.across)
        epsilon = (misfit.room if roomy else 1) * cost * (_SPREAD / _WIDTH)
        return _Tuning(jnp.maximum(epsilon, misfit.least_epsilon), tangential)


@program
def match_partly(scene: Scene, pose: Array, spacing: Array, options: Options) -> Outcome:
    """Refine a pose that is right to about `spacing`, on the whole clouds."""
    fixed, pose, spacing, limits = lax.stop_gradient((scene, pose, spacing, options))
    spacing = spacing.astype(pose.dtype)
    source, target, bends = fixed.source, fixed.target, scene.model.kind == "tps"
    flat = options.epsilon is None and has_planes(source.points) and not bends
    k = options.support or (NEIGHBOURS if options.epsilon is None else _BLURRED_NEIGHBOURS)
    soft = Softening.start(spacing) if bends and options.epsilon is None else None
    if bends:
        start = refine_on_clusters(fixed, pose, limits, _BENDING_RHO)
    else:
        start = Iterate.start(pose, Tuning(spacing**2 / _WIDTH), None, options.history)
    epsilon = start.tuning.epsilon
    tuning = _Tuning(epsilon, jnp.full_like(epsilon, _LEAST_TANGENTIAL if flat else 1))
    start = start.restarted(tuning, no_potentials(source.weights, target.weights))

    def coupled(scene: Scene, options: Options, found: Best, soft: Softening | None) -> _Neighbours:
        scene = softened(scene, soft)
        if flat and scene.start is not None:
            spring = _spring(scene.start, pose, scene.source.weights, found.scores, spacing)
            scene = scene._replace(model=dataclasses.replace(scene.model, spring=spring))
        return _Neighbours.of(scene, options, found, flat)

    def search_and_refine(before: State) -> State:
        moved = fixed.model.move(before.end.unknowns, source.points)
        found = nearest(moved, target, k, source.live)
        soft, gate = before.following, jnp.maximum(before.gate / 2, limits.max_distance)
        coupling = coupled(fixed, dataclasses.replace(limits, max_distance=gate), found, soft)
        tol = limits.rough((gate > limits.max_distance) | (soft is not None and soft.falling)).tol
        max_steps = jnp.minimum(limits.max_steps, before.end.steps + _STEPS_A_SEARCH)
        end = alternate(coupling, before.end, tol, max_steps)
        drift = matmul(coupling.features, end.unknowns) - moved
        misfit = coupling.misfit(end.unknowns, end.tuning)
        reach = jnp.minimum(misfit.farthest, gate**2)
        stale = source.mean(dot(drift, drift)) > _DRIFT**2 * reach + misfit.least_epsilon
        stale |= gate > limits.max_distance
        if (following := soft) is not None:
            fit = coupling.stiffened(end.tuning), end.unknowns, *coupling.judges[:2]
            following = select(stale, soft, soft.following(likeliest_smoothing(*fit)))
            stale |= soft.falling | (following.share != soft.share)
        end = end._replace(status=jnp.where(stale, Status.MAX_STEPS.value, end.status))
        more = (end.status == Status.MAX_STEPS.value) & (end.steps < limits.max_steps)
        stages = {"soft": soft, "following": following, "gate": gate}
        return State(end=end, found=found, misfit=misfit, more=more, **stages)

    none = blank(lambda: nearest(source.points, target, k, source.live))
    first = {"end": start, "found": none, "misfit": _Misfit(*[epsilon] * 3), "more": True}
    # The pose may be off by more than `max_distance`, so a `gate` closes in on that.
    first |= {"soft": soft, "following": soft, "gate": spacing}
    last = one_by_one(lambda: repeat(search_and_refine, jnp.maximum(limits.max_steps, 1), **first))
    end, found, misfit = last.end, last.found, last.misfit

    coupling, m = coupled(scene, options, found, last.soft), len(target.points)
    squared = coupling.nearby.squares(fixed.model.move(end.unknowns, source.points).T)[0]
    squared = jnp.where(coupling.nearby.present, squared, jnp.inf)
    radius = 3 * jnp.sqrt(jnp.maximum(misfit.room * misfit.nearest, misfit.least_epsilon))
    radius = jnp.minimum(radius, limits.max_distance)
    matches = jnp.where(squared <= jnp.minimum(squared.min(0), radius**2), found.cols.T, m).min(0)
    matches, listed = jnp.where(matches < m, matches, -1), found if k >= NEIGHBOURS else None
    return Outcome(coupling.differentiated(end), matches, radius, end, listed)


def _spring(start: Array, pose: Array, weights: Array, squared: Array, spacing: Array) -> Spring:
    """A spring to the user's start, unless the search has left that for a better `pose`.

    The few matches of clouds that barely overlap let them creep into each other, which adds matches
    and so looks like progress. The spring is the slacker, the more of the source touches.
    """
    farthest = jnp.where(squared < jnp.inf, squared, 0).max(1)
    touches = squared[:, 0] < jnp.maximum(spacing**2, _AMONG * farthest)
    lack = (_AMPLE - matmul(weights, touches)) / (_AMPLE - _THIN)
    return Spring(_STIFFNESS * jnp.clip(lack, 0, 1) * ~are_apart(start, pose), start)
