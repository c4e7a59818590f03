"""Registration in which all mass is matched, as in the paper."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.checks import given_or, is_given
from jaxot.core.programs import program, sparse_beyond
from jaxot.core.status import Status
from jaxot.core.trees import State, is_traced, select
from jaxot.core.xla import one_by_one
from jaxot.costs.blockwise import STORED_ENTRIES
from jaxot.engine.alternation import Iterate, Tuning, alternate
from jaxot.engine.order import DENSE_SIDE, SUPPORT
from jaxot.registration.clusters import UNCLUSTERED, refine_on_clusters
from jaxot.registration.couplings import AllPairs, MovingPairs, OneToOne, column_potential
from jaxot.registration.placement import Outcome
from jaxot.registration.scene import Options, Scene
from jaxot.registration.search import prefer_copies
from jaxot.registration.shortlist import Shortlist
from jaxot.registration.surfaces import spacing_squared
from jaxot.spatial.kdtree import kd_order
from jaxot.spatial.search import best

_LAST_EPSILON = 0.1  # By default, in squared spacings: a point then has few partners. Not tuned.


class Route(NamedTuple):
    """Which legs the path has. It rests on the user's sizes, so that padding does not change it."""

    clustered: bool
    k: int | None  # The support on the points, or None for all pairs.
    may_pair: bool
    may_skip: bool  # The leg on the points, if the clusters show the target to be a copy.

    @staticmethod
    def of(n: int, m: int, support: int | None, has_epsilon: bool, may_pair: bool) -> "Route":
        if support is not None or max(n, m) <= UNCLUSTERED:
            return Route(support is not None, support, may_pair, False)
        k = None if has_epsilon and n * m <= STORED_ENTRIES else SUPPORT
        return Route(True, k, may_pair, may_pair and not has_epsilon)


def match_completely(scene: Scene, pose: Array, options: Options, route: Route) -> Outcome:
    """Follow the path on clusters, then on the points, and end one to one where that is possible.

    Between these legs, the memo of an outcome is its column potential.
    """
    if not route.clustered:
        outcome = _on_points(scene, pose, options, k=route.k)
    else:
        rough, is_copy = _on_clusters(scene, pose, options)
        on_points = functools.partial(_on_points, scene, rough.end, k=route.k)
        # A copy is ready to be paired. Outside a trace, that saves compiling the longest leg.
        if route.may_skip and is_traced(is_copy):  # Under vmap both branches run.
            outcome = lax.cond(is_copy, lambda _: rough, on_points, options.unless(is_copy))
        else:  # A rehearsal knows no values, and leaves that leg to be compiled at need.
            skips = route.may_skip and (not isinstance(is_copy, Array) or is_copy)
            outcome = rough if skips else on_points(options)
    if route.may_pair:
        return _one_to_one(scene, outcome, options)
    return outcome._replace(end=outcome.end._replace(memo=None))


@program
def _on_clusters(scene: Scene, pose: Array, options: Options) -> tuple[Outcome, Array]:
    """The first leg, and whether it has found the target to be a copy of the source."""
    scene, pose, options = lax.stop_gradient((scene, pose, options))
    end, is_copy = refine_on_clusters(scene, pose, options, None), jnp.array(False)
    if options.optimizer is None:
        linear = end.unknowns[None, : pose.shape[1] + 1]
        found, is_copy = prefer_copies(scene, Shortlist(linear, jnp.ones(1, pose.dtype)), False)
        pose = jnp.where(is_copy, scene.model.extend(found.poses[0]), end.unknowns)
        end = end._replace(unknowns=pose)
    end = end.restarted(end.tuning, jnp.zeros_like(scene.target.weights))
    unmatched = jnp.zeros(len(scene.source.points), jnp.int32)
    return Outcome(end.unknowns, unmatched, end.move + jnp.inf, end), is_copy & scene.paired


@sparse_beyond(DENSE_SIDE)
def _on_points(scene: Scene, start: Array | Iterate, options: Options, *, k: int | None) -> Outcome:
    """The path on all pairs, or on `k` a point."""
    source, target, epsilon = lax.stop_gradient((scene.source, scene.target, options.epsilon))
    last, given = given_or(epsilon, _LAST_EPSILON * spacing_squared(target)), is_given(epsilon)
    options = options.rough(scene.paired & jnp.logical_not(given))
    if k is None:
        coupling = AllPairs.on(scene, options, last, None)
    else:
        orders = kd_order(source.points), kd_order(target.points)
        coupling = MovingPairs.on(scene, options, last, None, orders, k)
    end = coupling.refine(start)
    status, g = end.status, column_potential(end)
    if k is not None:
        too_small = given & end.memo.crowded & (status == Status.CONVERGED.value)
        status = jnp.where(too_small, Status.SUPPORT_TOO_SMALL.value, status)
    offers = g + end.tuning.epsilon * jnp.log(target.weights)
    heaviest = best(coupling.cost(end.unknowns), offers, 1)
    pose, end = coupling.differentiated(end), end._replace(memo=g, status=status)
    return Outcome(pose, heaviest.cols[:, 0], last + jnp.inf, end)


@sparse_beyond(DENSE_SIDE)
def _one_to_one(scene: Scene, blurred: Outcome, options: Options) -> Outcome:
    """Match exactly. Unless epsilon was given, take the path on to 0: refit until nothing moves."""
    before = lax.stop_gradient(blurred.end)
    model = scene.model.stiffened(before.tuning.epsilon)
    coupling = OneToOne.on(scene._replace(model=model), options)
    fixed, tol = lax.stop_gradient((coupling, options.tol))
    # Without leave to refit, one step still gives the matching, and its pose is dropped.
    to_zero = scene.paired & jnp.logical_not(is_given(options.epsilon))
    refits = to_zero & (before.steps < options.max_steps)
    max_steps = jnp.where(refits, options.max_steps, before.steps + scene.paired)
    memo = State(cols=blurred.matches, g=before.memo, status=jnp.int32(Status.CONVERGED))
    start = before._replace(tuning=Tuning(jnp.zeros_like(tol)), memo=memo)
    end = one_by_one(lambda: alternate(fixed, start, tol, max_steps))
    matched, end = end.memo, select(refits, end._replace(memo=None), before._replace(memo=None))
    pose, status = blurred.pose, jnp.where(to_zero & ~refits, Status.MAX_STEPS.value, end.status)
    if is_given(options.epsilon) is not True:
        # The matching is locally constant, so the derivative is that of the closed form.
        exact = model.fit(coupling.features, coupling.weights, scene.target.points[matched.cols])
        pose = jnp.where(to_zero, end.unknowns + (exact - lax.stop_gradient(exact)), pose)
    status = jnp.where(matched.status == Status.CONVERGED.value, status, matched.status)
    return Outcome(pose, matched.cols, blurred.match_radius, end._replace(status=status))
