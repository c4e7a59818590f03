"""Unbalanced transport on nearest neighbours, which leaves out what has no counterpart."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import matmul, ratio
from jaxot.core.status import Status
from jaxot.core.trees import pytree, select
from jaxot.core.xla import add_rows, one_by_one, take
from jaxot.costs.forms import Sparse
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.marginals import Relaxed
from jaxot.registration.annealing import cool_clusters
from jaxot.registration.geometry import Cloud, dot, thin
from jaxot.registration.models import Model
from jaxot.registration.path import (
    Balanced,
    Coupling,
    Limits,
    Outcome,
    Tuning,
    Walk,
    follow,
    with_derivative,
)
from jaxot.registration.scene import Scene
from jaxot.registration.surfaces import across, flatness, has_planes, nearest
from jaxot.registration.tether import Tether
from jaxot.registration.updates import Pull

_RHO = 1.5  # in epsilons
_WIDTH = 1 + 2 * _RHO  # a lone pair keeps the mass exp(-cost / (width * epsilon))
_LEAST_TANGENTIAL = 1 / 20
_STEPS_A_SEARCH = 40
_JUDGES = 2048
_REWEIGHINGS = 6
_SPREAD = 3.0  # the width over the mean cost
_DRIFT = 0.25  # of the distance to the farthest partner
_BENDING_RHO = 10.0


class _Misfit(NamedTuple):
    """Mean squares over the source points that have a counterpart."""

    nearest: Array
    across: Array
    farthest: Array


@pytree
class _Neighbours(Coupling):
    """Each source point may send mass to the k target points that were last found nearest."""

    cols: Array
    present: Array
    partners: Array  # (d, k, n)
    planes: Array | None  # (d, d, n), through each point's partners
    tether: Tether | None = None

    @staticmethod
    def of(
        model: Model,
        source: Cloud,
        target: Cloud,
        cols: Array,
        present: Array,
        flat: bool,
        tether: Tether | None,
    ) -> "_Neighbours":
        partners = jnp.stack([take(axis, cols) for axis in target.points.T])
        planes = flatness(partners, present) if flat else None
        features = model.features(source.points)
        return _Neighbours(
            model, features, source.weights, target, cols, present, partners, planes, tether
        )

    def _squares(self, pose: Array) -> tuple[Array, Array]:
        """Squared distances to the partners, and the parts of those that lie across the planes."""
        moved = matmul(pose.T, self.features.T)
        offsets = [ends - start for ends, start in zip(self.partners, moved, strict=True)]
        squared = sum((offset**2 for offset in offsets[1:]), offsets[0] ** 2)
        return squared, squared if self.planes is None else across(self.planes, offsets)

    def problem(self, pose: Array, tuning: Tuning, support: None = None) -> Problem:
        squared, normal = self._squares(pose)
        costs = jnp.where(self.present, normal + tuning.tangential * (squared - normal), jnp.inf)
        form = Sparse.of_lists(self.cols, costs, len(self.target.weights))
        rho = _RHO * tuning.epsilon
        return Problem(
            form, Relaxed(self.weights, rho), Relaxed(self.target.weights, rho), tuning.epsilon
        )

    def pull(self, plan: Any, tuning: Tuning) -> Pull:
        pull = self._pull(
            plan.sum(1), jnp.stack([add_rows(plan.values * axis) for axis in self.partners], 1)
        )
        if self.planes is None:
            return pull
        eye = jnp.eye(len(self.planes), dtype=self.planes.dtype)[..., None]
        pull = pull._replace(metric=self.planes + tuning.tangential * (eye - self.planes))
        if self.tether is None:
            return pull
        return self.tether.added_to(pull, self.weights, tuning.epsilon)

    def balance(self, pose: Array, tuning: Tuning, walk: Walk, tol: Array) -> Balanced:
        """With `rho` this near to epsilon each sweep halves the error: Newton steps do not pay."""
        problem = self.problem(pose, tuning)
        dual = walk.dual._replace(f=problem.rows.cap(problem.cost.min(1)))
        kernel = problem.kernel(dual)
        at = kernel.sweep(kernel.sweep(kernel.with_fitted_rows(dual.t)))
        # Misplaced mass moves the pose by no more than the width of the matching.
        needed = tol * lax.rsqrt(_WIDTH * tuning.epsilon) + 100 * jnp.finfo(tol.dtype).eps
        accurate = at.error <= needed * at.row_sums.sum()
        return Balanced(Dual(dual.f, dual.g, at.s, at.t), jnp.array(True), accurate)

    def thinned(self) -> "_Neighbours":
        """Enough of the source points to judge the misfit by."""
        if len(self.weights) <= _JUDGES:
            return self
        index, keep = thin(self.weights > 0, _JUDGES)
        lists = jax.tree.map(
            lambda a: a[..., index], (self.cols, self.present, self.partners, self.planes)
        )
        return _Neighbours(
            self.model, self.features[index], keep * self.weights[index], self.target, *lists
        )

    def misfit(self, pose: Array, tuning: Tuning) -> _Misfit:
        """How the points lie to their nearest partners."""
        squared, normal = self._squares(pose)
        farthest = jnp.where(self.present, squared, 0).max(0)
        nearest = jnp.minimum(jnp.where(self.present, squared, jnp.inf).min(0), farthest)
        normal = jnp.where(self.present & (squared <= 1.001 * nearest), normal, nearest).min(0)

        def reweigh(_: Array, state: tuple[_Misfit, Tuning]) -> tuple[_Misfit, Tuning]:
            cost = normal + state[1].tangential * (nearest - normal)
            cost -= jnp.where(self.weights > 0, cost, jnp.inf).min()
            mass = self.weights * jnp.exp(-jnp.maximum(cost, 0) / (_WIDTH * state[1].epsilon))
            misfit = _Misfit(
                *matmul(jnp.stack([nearest, normal, farthest]), ratio(mass, mass.sum()))
            )
            return misfit, self.calibrated(misfit, roomy=False)

        start = _Misfit(*[tuning.epsilon] * 3), tuning
        return lax.fori_loop(jnp.int32(0), jnp.int32(_REWEIGHINGS), reweigh, start)[0]

    def calibrated(self, misfit: _Misfit, roomy: bool = True) -> Tuning:
        """The tuning that suits the misfit.

        Points that lie much nearer to one partner than to the rest are copies of it, and get plain
        least squares with room to spare. Otherwise they are other samples of one surface, and
        distance along it counts as little as the misfit says.
        """
        room = _room(misfit)
        tangential = jnp.ones_like(room)
        if self.planes is not None:
            along = (misfit.nearest - misfit.across) / (len(self.planes) - 1)
            tangential = jnp.clip(2 * ratio(misfit.across, along) ** 3, _LEAST_TANGENTIAL, 1)
            tangential = jnp.where(room > 4, 1, tangential)
        cost = misfit.across + tangential * (misfit.nearest - misfit.across)
        return Tuning(
            jnp.maximum((room if roomy else 1) * cost * (_SPREAD / _WIDTH), _least_epsilon(misfit)),
            tangential,
        )


def _room(misfit: _Misfit) -> Array:
    """From 1, where the nearest partner is as near as chance would have it, to 10 for a copy."""
    return jnp.clip(misfit.farthest / (16 * misfit.nearest + 1e-30), 1, 10)


def _least_epsilon(misfit: _Misfit) -> Array:
    return 1e-7 * misfit.farthest + (100 * jnp.finfo(misfit.farthest.dtype).eps) ** 2


@functools.partial(jax.jit, static_argnames=("k", "diff"))
def match_partly(
    scene: Scene, pose: Array, spacing: Array | None, limits: Limits, k: int, diff: str
) -> Outcome:
    """Refine a pose that is right to about `spacing`, on the whole clouds."""
    fixed, pose, spacing, limits = lax.stop_gradient((scene, pose, spacing, limits))
    source, target, model, epsilon = fixed.source, fixed.target, fixed.model, fixed.epsilon
    n, g = len(source.points), jnp.zeros_like(target.weights)
    flat = epsilon is None and has_planes(source.points) and model.kind != "tps"
    if spacing is None or model.kind == "tps":
        bent = cool_clusters(fixed, pose, limits, _BENDING_RHO)
        walk = bent.resumed(n, g, bent.tuning)
    else:
        tuning = Tuning(
            spacing**2 / _WIDTH, jnp.full_like(spacing, _LEAST_TANGENTIAL if flat else 1)
        )
        walk = Walk.start(pose, n, g, tuning, limits.history)
    if epsilon is not None:
        walk = walk._replace(
            tuning=walk.tuning._replace(epsilon=jnp.maximum(epsilon, walk.tuning.epsilon))
        )
    k = min(k, len(target.points))
    tether = None
    if flat and fixed.start is not None and spacing is not None:
        tether = Tether.of(fixed.start, pose, spacing, n)
    walk, cols, present, misfit, squared, tether = one_by_one(
        lambda: _refine(source, target, model, epsilon, walk, limits, k, flat, tether)
    )
    if tether is not None and scene.start is not None:
        tether = tether._replace(pose=scene.start)  # its frames depend on the clouds

    radius = 3 * jnp.sqrt(jnp.maximum(_room(misfit) * misfit.nearest, _least_epsilon(misfit)))
    within = (squared <= squared.min(0)) & (squared <= radius**2)
    matches = jnp.where(within, cols, len(g)).min(0)
    if scene.epsilon is not None:
        walk = walk._replace(tuning=walk.tuning._replace(epsilon=scene.epsilon))
    coupling = _Neighbours.of(scene.model, scene.source, scene.target, cols, present, flat, tether)
    pose = with_derivative(coupling, walk, diff)
    return Outcome(pose, jnp.where(matches < len(g), matches, -1), radius, walk)


class _Round(NamedTuple):
    walk: Walk
    cols: Array
    present: Array
    misfit: _Misfit
    squared: Array
    tether: Tether | None


def _refine(
    source: Cloud,
    target: Cloud,
    model: Model,
    epsilon: Array | None,
    walk: Walk,
    limits: Limits,
    k: int,
    flat: bool,
    tether: Tether | None,
) -> _Round:
    """Search for neighbours and follow the path on them, until they are still the neighbours."""

    def advance(state: tuple[_Round, Array]) -> tuple[_Round, Array]:
        walk = state[0].walk
        before = model.move(walk.pose, source.points)
        found = nearest(before, target, k)
        cols, present = found.cols.T, (found.scores < jnp.inf).T & source.live
        held = tether and tether.touching(found.scores)
        coupling = _Neighbours.of(model, source, target, cols, present, flat, held)
        judges = coupling.thinned()

        def retune(tuning: Tuning, pose: Array, _: Array, held: Array) -> tuple[Tuning, Array]:
            if epsilon is not None:
                lower = tuning._replace(epsilon=jnp.maximum(epsilon, tuning.epsilon / 2))
                return lower, tuning.epsilon == epsilon
            wanted = judges.calibrated(judges.misfit(pose, tuning))
            change = jnp.abs(jnp.log(jnp.stack(wanted) / jnp.stack(tuning))).max()
            keep = change < 0.2
            return select(keep, tuning, wanted), keep

        few = dataclasses.replace(
            limits, max_steps=jnp.minimum(limits.max_steps, walk.steps + _STEPS_A_SEARCH)
        )
        walk = follow(coupling, retune, walk._replace(status=jnp.int32(Status.MAX_STEPS)), few)
        drift = matmul(coupling.features, walk.pose) - before
        misfit = judges.misfit(walk.pose, walk.tuning)
        stale = source.mean(dot(drift, drift)) > _DRIFT**2 * misfit.farthest + _least_epsilon(
            misfit
        )
        walk = walk._replace(status=jnp.where(stale, Status.MAX_STEPS.value, walk.status))
        squared = jnp.where(present, coupling._squares(walk.pose)[0], jnp.inf)
        return _Round(walk, cols, present, misfit, squared, held), jnp.array(False)

    def unfinished(state: tuple[_Round, Array]) -> Array:
        walk, first = state[0].walk, state[1]
        return first | ((walk.status == Status.MAX_STEPS.value) & (walk.steps < limits.max_steps))

    empty = jnp.zeros((k, len(source.points)), jnp.int32)
    start = _Round(walk, empty, empty > 0, _Misfit(*[walk.move] * 3), empty * walk.move, tether)
    return lax.while_loop(unfinished, advance, (start, jnp.array(True)))[0]
