"""The one refinement and the one score that all candidate poses get, on keypoints."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import first_max, total
from jaxot.core.numerics import matmul, ratio
from jaxot.core.trees import pytree, static
from jaxot.engine.alternation import Balanced, Coupling, Iterate, Tuning, alternate
from jaxot.registration import planes
from jaxot.registration.contact import Contact, by_rarity, tolerance_of, within
from jaxot.registration.geometry import with_ones
from jaxot.registration.models import Model
from jaxot.registration.shortlist import Shortlist, are_apart
from jaxot.registration.surfaces import Surface
from jaxot.registration.updates import Pull, best_pose

# The kernel, by trial on bunny scans that share a tenth. In spacings, it reaches along the surface
# from the first to the last, and across it from `_WIDTH` to the tolerance.
_FIRST_REACH, _LAST_REACH, _WIDTH = 1.4, 0.7, 0.4
_NARROWING, _STEPS = 12, 20  # The steps in which it narrows, and all. By the same trials.
_TILT = 8.0  # Planes that differ by 17 degrees get half the weight. By the same trials.
_ALONG = 0.002  # The weight of distance along a surface. By the same trials.
_HELD = 0.03  # That for a start of the user's, which would else drift along a corridor.
# For the leader's further tries: a factor on the first kernel, and a push in spacings. The first
# lets a vehicle's sweep slide by metres. The others leave an optimum that thin overlaps crept into.
RETRIES = ((4.0, 0.0), (0.4, 1.5), (0.4, -1.5))
_JOINED = 0.3  # In spacings. A pose that comes so near to another would end there. Not tuned.
_EXACT = 0.1  # The bonus for points that coincide, which decides where no plane does. Not tuned.
_ALIKE = 0.5  # Scans that share no surface pass near each other by at most about this share.
_LEANING = 0.2  # The radians by which the plane of a sparse or uneven patch may be off. Not tuned.
_CLEAN = 0.4  # The flush share of what meets that right poses of real scans reach.
_CHANCE = 0.03  # The score that a wrong pose of two bunny scans gets at least.


@pytree
class Polishing(Coupling):
    """Plane-to-plane steps on nearest keypoints, under a kernel that narrows to the tolerance.

    A narrow one keeps scans that barely overlap from creeping into each other.
    """

    accelerated = False

    model: Model
    source: Surface
    target: Surface
    spacing: Array
    tolerance: Array
    looseness: Array | float = 1.0
    along: Array | float = _ALONG
    known: Shortlist | None = None
    steps: int = static(default=_STEPS)

    @staticmethod
    def of(model: Model, source: Surface, target: Surface, spacing: Array) -> "Polishing":
        tolerance = tolerance_of(source, target, spacing)
        return Polishing(model, source, by_rarity(target), spacing, tolerance)

    def all(
        self, poses: Array, count: Array | int, retries: int = 0, held: bool = False
    ) -> Shortlist:
        """The first `count` poses, polished and scored. A first that is `held` does not drift.

        Then the leader gets so many `RETRIES`. First it reaches farther, to the few things that may
        fix a sweep. Then it is pushed both ways where it is weakest.
        """
        poses, count = jnp.concatenate([poses, poses[:1].repeat(retries, 0)]), jnp.int32(count)

        def enter(i: Array, done: Shortlist) -> Shortlist:
            along = jnp.where(held & (i == 0), jnp.float32(_HELD), _ALONG)
            own, pose = dataclasses.replace(self, along=along, known=done), done.poses[i]
            if retries:
                retry, leader = (i - count).clip(-1), done.poses[first_max(done.scores)]
                looseness, push = jnp.float32([*RETRIES, (1, 0)])[retry]
                pose = jnp.where(
                    retry < 0, pose, self.pushed(leader, push) if retries > 1 else leader
                )
                own = dataclasses.replace(own, looseness=looseness)
            end = alternate(
                own, Iterate.start(pose, Tuning(self.spacing), None), jnp.inf, self.steps
            )
            score = jnp.where(end.steps < self.steps, 0, self.score(end.unknowns))
            return Shortlist(done.poses.at[i].set(end.unknowns), done.scores.at[i].set(score))

        blank = Shortlist(poses, jnp.zeros_like(poses[:, 0, 0]))
        return lax.fori_loop(jnp.int32(0), count + retries, enter, blank)

    def pushed(self, pose: Array, spacings: Array) -> Array:
        """The pose, moved by so much in the way that the planes in contact resist least."""
        pull = self.pull(pose, jnp.zeros_like(spacings)).plan
        weakest = jnp.linalg.eigh(pull.hessian(self.model, pose))[1][:, 0]
        return pose + self.model.change(pose, jnp.nan_to_num(weakest) * spacings * self.spacing)

    def retune(self, pose: Array, before: Iterate) -> tuple[Tuning, Array]:
        """Epsilon is the share of the way that is left. A pose ends once it joins a `known` one."""
        assert self.known is not None
        joined = (self.known.scores > 0) & ~are_apart(
            self.known.poses, pose, _JOINED * self.spacing
        )
        left = jnp.maximum(0, 1 - before.steps.astype(pose.dtype) / _NARROWING)
        return Tuning(left), joined.any() & (before.steps >= 2)

    def balance(self, pose: Array, tuning: Tuning, before: Iterate, tol: Array) -> Balanced:
        return self.pull(pose, tuning.epsilon)

    def pull(self, pose: Array, left: Array) -> Balanced:
        keys, wide = self.target.keys, self.looseness * self.spacing
        reach = _LAST_REACH * self.spacing * (_FIRST_REACH / _LAST_REACH * self.looseness) ** left
        width = self.tolerance * (_WIDTH * wide / self.tolerance) ** left
        touch = Contact.of(self.source.moved(pose), self.target)
        reach = jnp.maximum(2 * reach**2, self.target.reaches / 4)
        mass = keys.weights * jnp.exp(-touch.squared / reach - _TILT * touch.tilt)
        mass *= within(touch.across, width)
        metric = (
            None if touch.metric is None else touch.metric + self.along * planes.eye(touch.metric)
        )
        features = with_ones(self.source.keys.points)[touch.partners]
        pull = Pull(features, ratio(mass, mass.sum()), keys.points, metric)
        return Balanced(pull, usable=mass.sum() > 0)

    def update(self, pose: Array, tuning: Tuning, pull: Pull) -> tuple[Array, Array]:
        better = best_pose(self.model, pull, pose)
        return jnp.where(jnp.isfinite(better).all(), better, pose), better

    def hits(self, pose: Array) -> tuple[Array, ...]:
        """How flush and near each keypoint of the target lies, to which one, and the pose's bonus.

        That is for points that coincide, and for shapes that are only alike: they have no flush
        pose, but one at which most points nearly meet.
        """
        moved, keys = self.source.moved(pose), self.target.keys
        touch = Contact.of(moved, self.target)
        near = touch.near(moved, self.target, self.spacing)
        hits = near * touch.flush(self.tolerance)
        exact = keys.mean(jnp.exp(-touch.squared / (0.1 * self.spacing) ** 2))
        bonus = _EXACT * exact + jnp.maximum(0, keys.mean(near - hits) - _ALIKE)
        return hits, near, touch.partners, bonus

    def score(self, pose: Array) -> Array:
        """The share of the target that lies on the moved source."""
        hits, *_, bonus = self.hits(pose)
        return self.target.keys.mean(hits) + bonus

    def duels(self, poses: Array) -> Array:
        """Each pose's score over the first's, on the keypoints that can tell the two apart.

        A plane along which the one pose slides into the other has no vote. Votes count less
        for a pose under which few of the points that meet are flush.
        """

        def votes(found: tuple[Array, ...], pose: Array) -> Array:
            hits, near, index, bonus = found
            flush = ratio(self.target.keys.mean(hits), self.target.keys.mean(near))
            hits *= jnp.sqrt(jnp.minimum(flush / _CLEAN, 1))
            offsets = matmul(with_ones(self.source.keys.points)[index], pose - poses[0]).T
            if self.target.planes is not None:
                leeway = jnp.sqrt(self.tolerance**2 + _LEANING**2 * total(offsets**2))
                hits *= 1 - within(planes.across(self.target.planes, offsets), leeway)
            return self.target.keys.mean(hits) + bonus + chance

        # A small target finds some place on a large source that suits it.
        counts = jnp.float32([scan.keys.live.sum() for scan in (self.source, self.target)])
        chance = _CHANCE * counts.max() / jnp.maximum(counts[1], 1)
        found = lax.map(self.hits, poses)
        firsts = jax.vmap(votes, (None, 0))(jax.tree.map(lambda part: part[0], found), poses)
        return jax.vmap(votes)(found, poses) / firsts
