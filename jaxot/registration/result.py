"""What `register` returns."""

from jax import Array

from jaxot.registration.transforms import Affine, Transform
from jaxot.status import Result, Status, pytree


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
        runner_up_scores: their fit as a share of the best one's; 0 marks an unused slot.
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

    def _advice(self, status: Status) -> str:
        if status == Status.MAX_STEPS:
            return (
                f"the pose was still moving after {int(self.steps)} updates; raise max_steps or "
                "tol, pass this result as init, or check the optimizer's learning rate"
            )
        return super()._advice(status)
