"""What `register` returns, and how it is drawn up."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.checks import as_scalar
from jaxot.core.numerics import matmul, ratio, root, roundoff
from jaxot.core.programs import program
from jaxot.core.status import Result, Status, any_fault, first_status
from jaxot.core.trees import is_traced, per_member, poison, pytree
from jaxot.engine.driver import History
from jaxot.registration.information import information
from jaxot.registration.placement import Outcome, Placed, fitness, place
from jaxot.registration.scene import Scene
from jaxot.registration.shortlist import Shortlist
from jaxot.registration.transforms import Affine, Transform
from jaxot.registration.verdict import Doubts, Evidence

_ABSENT: Any = None  # In a result that a program builds from the fields of the first release.


@pytree
class Registration(Result):
    """A transform from source to target, and how well it fits. `steps` counts pose updates.

    Attributes:
        transform: moves source points onto the target. It is differentiable in the clouds.
        matches: (n,) the target point of each source point, or -1 if none is within `match_radius`.
        match_radius: three times the typical misfit, at most `max_distance`, or infinity where all
            mass is matched.
        rmse: the weighted root mean square distance of the matched pairs.
        overlap: the share of the source's mass that lies on the target, as far as the clouds' own
            spacing and noise explain.
        ambiguous: whether the data do not support the pose.
        doubts: why not.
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
    doubts: Doubts = _ABSENT
    _placed: Placed = dataclasses.field(default=_ABSENT, repr=False)

    def fitness(self, distance: ArrayLike) -> Array:
        """The share of the source's mass that ends within `distance` of a target point.

        It searches the whole clouds, also after a fit on voxels. It has no derivative.
        """
        distance = as_scalar("distance", distance, self.rmse.dtype)
        if not is_traced(distance) and not distance >= 0:
            raise ValueError(f"distance must not be negative, not {distance}")
        return per_member(lambda placed: fitness(placed, distance), self.rmse.ndim, self._placed)

    @property
    def information(self) -> Array:
        """The inverse covariance of a small motion that follows the transform.

        It is about the origin of the target's coordinates, in radians and the target's units:
        first the rotation vector, then for a similarity the log of the scale, then the translation.
        """
        placed = self._placed
        return per_member(information, self.rmse.ndim, placed.stiffness, placed.centre, placed.unit)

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
    scene: Scene,
    outcome: Outcome,
    shortlist: Shortlist | None,
    evidence: Evidence,
    strict: Array | bool,
) -> Registration:
    """The result in the user's units. Unless `strict`, rounding may loosen the tolerance."""
    source, target, model, frames = scene.source, scene.target, scene.model, scene.frames
    end, unit, wrong = outcome.end, frames.target_unit, any_fault(scene.faults)
    matches = jnp.where(source.live & ~wrong, outcome.matches, -1)
    mass = jnp.where(matches >= 0, source.weights, 0)
    mass = ratio(mass, mass.sum())
    partners, overlap, doubts, placed = place(*lax.stop_gradient((scene, outcome, evidence)))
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
        "overlap": overlap,
        "_placed": placed,
    }
    stalled = (end.status == Status.PRECISION_LIMIT.value) & (end.move**2 < roundoff(unit))
    return Registration(
        status=first_status(
            (stalled & jnp.logical_not(strict), Status.CONVERGED),
            otherwise=end.status,
            faults=scene.faults,
        ),
        steps=end.steps,
        _faults=scene.faults,
        matches=jnp.where(wrong, -1, partners),
        ambiguous=doubts.no_overlap | doubts.rival | doubts.slides,
        doubts=doubts,
        **poison(values, wrong),
    )
