"""What `register` returns, and how it is drawn up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import matmul, ratio, root, roundoff
from jaxot.core.programs import program
from jaxot.core.status import Result, Status, any_fault, first_status
from jaxot.core.trees import poison, pytree
from jaxot.engine.alternation import Iterate
from jaxot.engine.driver import History
from jaxot.registration.geometry import Cloud
from jaxot.registration.models import Model
from jaxot.registration.scene import Scene
from jaxot.registration.search import Shortlist
from jaxot.registration.tidy import match_strays
from jaxot.registration.transforms import Affine, Transform

_RIVAL = 0.85  # Of the best score. It marks all 20 cropped teapots and none of the 20 bunnies.


class Outcome(NamedTuple):
    """A pose that carries its derivative, the matches under it, and the end of its alternation."""

    pose: Array
    matches: Array
    match_radius: Array
    end: Iterate


@pytree
class Registration(Result):
    """A transform from source to target, and how well it fits. `steps` counts pose updates.

    Attributes:
        transform: moves source points onto the target. It is differentiable in the clouds.
        matches: (n,) the target point of each source point, or -1 if none is within `match_radius`.
        match_radius: three times the typical misfit, or infinity where all mass is matched.
        rmse: the weighted root mean square distance of the matched pairs.
        overlap: the share of the source's mass that is matched.
        ambiguous: whether the clouds leave the pose free, or another pose fits about as well.
        epsilon: the last of the path.
        runners_up: a batch of the next best distinct poses of the search, unrefined. Each can be
            an `init`.
        runner_up_scores: their fit as a share of the chosen one's; 0 marks an unused slot.
        history: if asked for, each step's `error` (the pose's move over the radius) and `epsilon`.
    """

    transform: Transform
    matches: Array
    match_radius: Array
    rmse: Array
    overlap: Array
    ambiguous: Array
    epsilon: Array
    runners_up: Affine
    runner_up_scores: Array
    history: History | None

    def _advice(self, status: Status) -> str:
        if status == Status.MAX_STEPS:
            return (
                f"the pose was still moving after {int(self.steps)} updates; raise max_steps or "
                "tol, pass this result as init, or check the optimizer's learning rate"
            )
        if status == Status.SUPPORT_TOO_SMALL:
            return "epsilon spreads mass past the support; lower epsilon or raise support"
        return super()._advice(status)


@program
def conclude(
    scene: Scene, outcome: Outcome, shortlist: Shortlist | None, strict: Array | bool
) -> Registration:
    """The result in the user's units. Unless `strict`, rounding may loosen the tolerance."""
    source, target, model, frames = scene.source, scene.target, scene.model, scene.frames
    end, unit, wrong = outcome.end, frames.target_unit, any_fault(scene.faults)
    matches = jnp.where(source.live & ~wrong, outcome.matches, -1)
    mass = jnp.where(matches >= 0, source.weights, 0)
    mass = ratio(mass, mass.sum())
    partners = jnp.where(wrong, -1, _partners(*lax.stop_gradient((scene, outcome))))
    hit, missed = matmul(jnp.stack([partners >= 0, partners < 0]), scene.rows.source.weights)
    misfit = model.move(outcome.pose, source.points) - target.points[matches]
    if shortlist is None:
        poses, rivals = end.unknowns[None, : misfit.shape[1] + 1][:0], jnp.zeros(0, unit.dtype)
    else:
        poses, rivals = shortlist.poses[1:], ratio(shortlist.scores[1:], shortlist.scores[0])
    constants = {
        "match_radius": outcome.match_radius * unit,
        "epsilon": end.tuning.epsilon * unit**2,
        "runners_up": jax.vmap(lambda pose: frames.transform(model.linear(), pose))(poses),
        "runner_up_scores": rivals,
        "history": end.history and end.history._replace(epsilon=end.history.epsilon * unit**2),
    }
    values: dict[str, Any] = lax.stop_gradient(constants) | {
        "transform": frames.transform(model, outcome.pose),
        "rmse": root(matmul(mass, misfit**2).sum()) * unit,
        "overlap": 1 - ratio(missed, hit + missed),
    }
    stalled = (end.status == Status.PRECISION_LIMIT.value) & (end.move**2 < roundoff(unit))
    matched = lax.stop_gradient((Cloud(source.points, mass), Cloud(target.points[matches], mass)))
    return Registration(
        status=first_status(
            (stalled & jnp.logical_not(strict), Status.CONVERGED),
            otherwise=end.status,
            faults=scene.faults,
        ),
        steps=end.steps,
        _faults=scene.faults,
        matches=partners,
        ambiguous=jnp.any(rivals > _RIVAL) | _is_degenerate(model, *matched),
        **poison(values, wrong),
    )


def _partners(scene: Scene, outcome: Outcome) -> Array:
    """The match of every row of the source. A stray may have one, and a repeat has its first's."""
    rows, fitted = scene.rows, scene.source.live
    moved = scene.model.move(outcome.pose, rows.source.points)
    radius = jnp.minimum(outcome.match_radius, 1)
    far = match_strays(moved, rows.source.live & ~fitted, rows.target, radius)
    return jnp.where(fitted, outcome.matches, far)[rows.first]


def _is_degenerate(model: Model, source: Cloud, target: Cloud) -> Array:
    """Whether the matched points span too few dimensions to fix the transform."""
    d = source.points.shape[1]
    needed = {"rigid": d - 1, "similarity": max(d - 1, 1)}.get(model.kind, d)
    variances = jnp.linalg.eigvalsh(jnp.stack([source.covariance(), target.covariance()]))
    floor = 64 * roundoff(variances) * (variances[:, -1:] + 1e-6)
    return (jnp.sum(variances > floor, 1).min() < needed) | (source.weights.sum() == 0)
