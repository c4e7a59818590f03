"""Unbalanced transport on nearest neighbours, which leaves out what has no counterpart."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.driver import Step, select
from jaxot.balancing.kernel import Kernel, Problem, Scaled
from jaxot.balancing.marginals import Relaxed
from jaxot.balancing.tuned import sweep
from jaxot.costs.forms import Blockwise, Entrywise, Sparse, take
from jaxot.costs.kdtree import kd_order
from jaxot.costs.search import is_prunable
from jaxot.registration.geometry import Cloud, dot, matmul, ratio
from jaxot.registration.models import Model
from jaxot.registration.path import Coupling, Limits, Outcome, Tuning, Walk, follow, with_derivative
from jaxot.registration.surfaces import flatness, has_planes, nearest
from jaxot.registration.updates import Pull
from jaxot.status import Status, pytree

NEIGHBOURS = 8
_RHO = 2.5  # in epsilons
_WIDTH = 1 + 2 * _RHO  # a lone pair keeps the mass exp(-cost / (width * epsilon))
_LEAST_TANGENTIAL = 1 / 32
_SEARCHES = 30


@pytree
class _Lists(Sparse):
    """A sparse matrix as (k, n) arrays, so that only columns need gathers and scatters."""

    def map(self, function: Entrywise, u: Any = None, v: Any = None) -> "_Lists":
        v = jax.tree.map(lambda leaf: take(leaf, self.cols), v)
        return dataclasses.replace(self, values=function(self.values, u, v))

    def _flat(self) -> Sparse:
        return Sparse(self.rows.ravel(), self.cols.ravel(), self.values.ravel(), self.shape)

    def sum(self, axis: int) -> Array:
        return self.values.sum(0) if axis else self._flat().sum(0)

    def min(self, axis: int) -> Array:
        return self.values.min(0) if axis else self._flat().min(0)

    def dot(self, v: Array) -> Array:
        return jnp.sum(self.values * take(v, self.cols), 0)

    def tdot(self, u: Array) -> Array:
        return self.map(lambda entry, u, _: entry * u, u).sum(0)


class _Misfit(NamedTuple):
    """Mean squares over the source points that have a counterpart."""

    nearest: Array
    across: Array
    farthest: Array
    cost: Array


@pytree
class _Neighbours(Coupling):
    """Each source point may send mass to the k target points that were nearest at the last search."""

    cols: Array
    present: Array
    partners: Array  # (d, k, n)
    planes: Array | None  # (d, d, n), through each point's partners

    @staticmethod
    def of(
        model: Model, source: Cloud, target: Cloud, cols: Array, present: Array, flat: bool
    ) -> "_Neighbours":
        partners = jnp.stack([take(axis, cols) for axis in target.points.T])
        planes = flatness(partners, present) if flat else None
        features = model.features(source.points)
        return _Neighbours(model, features, source.weights, target, cols, present, partners, planes)

    def _squares(self, pose: Array) -> tuple[Array, Array]:
        """Squared distances to the partners, and the parts of those that lie across the planes."""
        offsets = list(self.partners - matmul(pose.T, self.features.T)[:, None])
        squared = sum(offset**2 for offset in offsets)
        if self.planes is None:
            return squared, squared
        axes = range(len(offsets))
        return squared, sum(self.planes[i, j] * offsets[i] * offsets[j] for i in axes for j in axes)

    def problem(self, pose: Array, tuning: Tuning) -> Problem:
        squared, across = self._squares(pose)
        costs = jnp.where(self.present, across + tuning.tangential * (squared - across), jnp.inf)
        rows = lax.broadcasted_iota(jnp.int32, costs.shape, 1)
        form = _Lists(rows, self.cols, costs, (len(self.weights), len(self.target.weights)))
        rho = _RHO * tuning.epsilon
        return Problem(
            form, Relaxed(self.weights, rho), Relaxed(self.target.weights, rho), tuning.epsilon
        )

    def pull(self, plan: Any, tuning: Tuning) -> Pull:
        pull = self._pull(plan.sum(1), jnp.sum(plan.values * self.partners, 1).T)
        if self.planes is None:
            return pull
        eye = jnp.eye(len(self.planes), dtype=self.planes.dtype)[..., None]
        return pull._replace(metric=self.planes + tuning.tangential * (eye - self.planes))

    def reach(self, tuning: Tuning) -> Array:
        return jnp.sqrt(_WIDTH * tuning.epsilon)

    def balancer(self) -> Step:
        return _sweep

    def misfit(self, pose: Array, tuning: Tuning) -> _Misfit:
        squared, across = self._squares(pose)
        costs = across + tuning.tangential * (squared - across)
        least = jnp.where(self.present, squared, jnp.inf).min(0)
        at_least = self.present & (squared <= least)
        cost, across = (jnp.where(at_least, part, 0).max(0) for part in (costs, across))
        cheapest = jnp.where(self.weights > 0, cost, jnp.inf).min()
        mass = self.weights * jnp.exp(-jnp.maximum(cost - cheapest, 0) / (_WIDTH * tuning.epsilon))
        parts = (
            jnp.where(self.present[0], least, 0),
            across,
            jnp.where(self.present, squared, 0).max(0),
            cost,
        )
        return _Misfit(*(jnp.sum(mass * part) / mass.sum() for part in parts))

    def calibrated(self, misfit: _Misfit, tuning: Tuning) -> Tuning:
        """The tuning that suits the misfit.

        Points that lie much nearer to one partner than to the rest are copies of it, and get plain
        least squares with room to spare. Otherwise they are other samples of one surface, and
        distance along it counts as little as the misfit says.
        """
        room = _room(misfit)
        tangential = jnp.ones_like(room)
        if self.planes is not None:
            along = (misfit.nearest - misfit.across) / (len(self.planes) - 1)
            tangential = jnp.clip(ratio(misfit.across, along), _LEAST_TANGENTIAL, 1)
            tangential = jnp.where(room > 4, 1, tangential)
        cost = misfit.across + tangential * (misfit.nearest - misfit.across)
        return Tuning(jnp.maximum(room * cost / 2, _least_epsilon(misfit)), tangential)


def _room(misfit: _Misfit) -> Array:
    """From 1, where the nearest partner is as near as chance would have it, to 10 for a copy."""
    return jnp.clip(misfit.farthest / (16 * misfit.nearest + 1e-30), 1, 10)


def _least_epsilon(misfit: _Misfit) -> Array:
    return 1e-7 * misfit.farthest + (100 * jnp.finfo(misfit.farthest.dtype).eps) ** 2


def _sweep(kernel: Kernel, at: Scaled, tol: Array) -> tuple[Scaled, Array]:
    """With `rho` this near to epsilon a sweep halves the error, and Newton steps do not pay."""
    return sweep(kernel, at), jnp.ones_like(tol)


def match_partly(
    source: Cloud,
    target: Cloud,
    model: Model,
    pose: Array,
    spacing: Array,
    steps: Array,
    epsilon: Array | None,
    k: int,
    limits: Limits,
    diff: str,
) -> Outcome:
    """Refine a pose that is right to about `spacing`, on the whole clouds."""
    flat = epsilon is None and has_planes(source.points) and model.kind != "tps"
    tuning = Tuning(spacing**2 / 8, jnp.full_like(spacing, 1 / 8 if flat else 1))
    if epsilon is not None:
        tuning = tuning._replace(epsilon=jnp.maximum(epsilon, tuning.epsilon))
    walk = Walk.start(pose, len(source.points), jnp.zeros_like(target.weights), tuning, steps)
    fixed = lax.stop_gradient((source, target, model, epsilon, walk, limits))
    walk, cols, present = _refine(*fixed, min(k, len(target.points)), flat)

    coupling = _Neighbours.of(model, source, target, cols, present, flat)
    pose = with_derivative(coupling, walk, diff)
    coupling = lax.stop_gradient(coupling)
    misfit = coupling.misfit(walk.pose, walk.tuning)
    radius = 3 * jnp.sqrt(jnp.maximum(_room(misfit) * misfit.nearest, _least_epsilon(misfit)))
    squared = jnp.where(present, coupling._squares(walk.pose)[0], jnp.inf)
    least = squared.min(0)
    matches = jnp.where(squared <= least, cols, len(target.points)).min(0)
    return Outcome(pose, jnp.where(least <= radius**2, matches, -1), radius, walk)


def _refine(
    source: Cloud,
    target: Cloud,
    model: Model,
    epsilon: Array | None,
    walk: Walk,
    limits: Limits,
    k: int,
    flat: bool,
) -> tuple[Walk, Array, Array]:
    """Search for neighbours and follow the path on them, until they are still the neighbours."""
    orders = None
    if is_prunable(Blockwise(source.points, target.points)):
        orders = kd_order(source.points), kd_order(target.points)
    State = tuple[Walk, Array, Array, Array]

    def round_(state: State) -> State:
        walk, *_, searches = state
        before = model.move(walk.pose, source.points)
        found = nearest(before, target, k, orders)
        cols, present = found.cols.T, (found.scores < jnp.inf).T & source.live
        coupling = _Neighbours.of(model, source, target, cols, present, flat)

        def retune(tuning: Tuning, pose: Array, _: Array, held: Array) -> tuple[Tuning, Array]:
            if epsilon is not None:
                lower = tuning._replace(epsilon=jnp.maximum(epsilon, tuning.epsilon / 2))
                return lower, tuning.epsilon == epsilon
            wanted = coupling.calibrated(coupling.misfit(pose, tuning), tuning)
            change = jnp.abs(jnp.log(jnp.stack(wanted) / jnp.stack(tuning))).max()
            keep = change < 0.2
            return select(keep, tuning, wanted), keep

        walk = follow(coupling, retune, walk._replace(status=jnp.int32(Status.MAX_STEPS)), limits)
        drift = matmul(coupling.features, walk.pose) - before
        reach = coupling.misfit(walk.pose, walk.tuning).farthest
        stale = source.mean(dot(drift, drift)) > 0.05 * reach + 1e-12
        status = jnp.where(stale, Status.MAX_STEPS.value, walk.status)
        return walk._replace(status=status), cols, present, searches + 1

    def unfinished(state: State) -> Array:
        running = (state[0].status == Status.MAX_STEPS.value) & (state[0].steps < limits.max_steps)
        return (state[3] == 0) | (running & (state[3] < _SEARCHES))

    empty = jnp.zeros((k, len(source.points)), jnp.int32)
    return lax.while_loop(unfinished, round_, (walk, empty, empty > 0, jnp.int32(0)))[:3]
