"""The four families of transforms, each linear in its features.

Inside the solvers a pose is one (p, d) array, and `features(points) @ pose` are the moved points.
Its rows are the transposed matrix, the translation and, for a spline, its coefficients. Both
clouds are centred and scaled to about unit radius, so that no constant depends on their units.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import DTypeLike

from jaxot.core.numerics import matmul, ratio, root, roundoff
from jaxot.core.trees import pytree, static
from jaxot.registration.geometry import Cloud, centred, dot, farthest_points, stacked, with_ones
from jaxot.registration.rotation import generators, nearest_rotation, polar_rotation, turn
from jaxot.registration.transforms import (
    Affine,
    Rigid,
    Similarity,
    ThinPlateSpline,
    Transform,
    spline_kernel,
)

MODELS = ("rigid", "similarity", "affine", "tps")


@pytree
class Spline:
    """Control points, and what makes their kernels a warp with no affine part."""

    controls: Array
    projector: Array  # onto coefficients that are orthogonal to affine functions
    bending: Array  # the bending energy is |bending @ coefficients|^2

    @staticmethod
    def on(cloud: Cloud, size: int) -> "Spline":
        """A spline with at most `size` control points, spread over the cloud."""
        index, gaps = farthest_points(cloud, size)
        controls, live = cloud.points[index], gaps > 0
        eye = jnp.eye(len(controls), dtype=controls.dtype)
        eps = roundoff(controls)
        linear = with_ones(controls) * live[:, None]
        gram = matmul(linear.T, linear) + eps**0.75 * jnp.eye(linear.shape[1], dtype=linear.dtype)
        projector = eye * live - matmul(linear, jnp.linalg.solve(gram, linear.T))
        energy = matmul(projector, matmul(spline_kernel(controls, controls), projector))
        jitter = 4 * eps * (1 + lax.stop_gradient(jnp.linalg.norm(energy)))
        bending = jnp.linalg.cholesky(energy + eye - projector + jitter * eye).T
        return Spline(controls, projector, bending)


class Spring(NamedTuple):
    """A penalty on the mean squared distance of the unit axes' ends from where `pose` puts them."""

    stiffness: Array
    pose: Array


@pytree
class Model:
    """A family of transforms and its penalty `prior |matrix - rest I|^2 + smoothing * bending`."""

    kind: str = static()
    prior: Array
    rest: Array
    smoothing: Array
    spline: Spline | None = None
    spring: Spring | None = None  # A further penalty on a linear pose, which `fit` cannot take.
    polar: bool = static(default=False)  # Whether `polar_rotation` will do.

    @staticmethod
    def bare(kind: str, dtype: DTypeLike) -> "Model":
        """A linear family without a penalty."""
        zero = jnp.zeros((), dtype)
        return Model(kind, zero, zero, zero)

    def rotation(self, matrix: Array) -> Array:
        """The nearest one to a matrix."""
        return polar_rotation(matrix) if self.polar else nearest_rotation(matrix)

    def stiffened(self, epsilon: Array) -> "Model":
        """The model at one point of the path: splines and springs relax as epsilon falls."""
        spring = self.spring and Spring(self.spring.stiffness * epsilon, self.spring.pose)
        return dataclasses.replace(self, smoothing=self.smoothing * epsilon, spring=spring)

    def features(self, points: Array) -> Array:
        """The (n, p) array that a pose multiplies."""
        if self.spline is None:
            return with_ones(points)
        warps = matmul(spline_kernel(points, self.spline.controls), self.spline.projector)
        return jnp.concatenate([with_ones(points), warps], 1)

    def move(self, pose: Array, points: Array) -> Array:
        """The points under a pose."""
        return matmul(self.features(points), pose)

    def linear(self) -> "Model":
        """The family in which poses are searched: a spline, which could fit any, may not bend."""
        if self.spline is None:
            return self
        return dataclasses.replace(self, kind="similarity", spline=None)

    def extend(self, pose: Array) -> Array:
        """A pose of a smaller family, as one of this family."""
        if self.spline is None:
            return pose
        return jnp.concatenate([pose, jnp.zeros_like(self.spline.controls)])

    def project(self, pose: Array) -> Array:
        """The nearest pose of this family."""
        if self.kind not in ("rigid", "similarity"):
            return pose
        matrix = self.rotation(pose[:-1])
        if self.kind == "similarity":
            matrix *= jnp.sum(matrix * pose[:-1]) / len(matrix)
        return pose.at[:-1].set(matrix)

    def change(self, pose: Array, coordinates: Array) -> Array:
        """What a step by `coordinates` adds to the pose. The sum never leaves the family."""
        if self.kind not in ("rigid", "similarity"):
            return coordinates.reshape(pose.shape)
        d = pose.shape[1]
        change = matmul(pose[:d], turn(coordinates[d : d * (d + 1) // 2], d).T)
        if self.kind == "similarity":
            change += jnp.expm1(coordinates[-1]) * (pose[:d] + change)
        return jnp.concatenate([change, coordinates[None, :d]])

    def directions(self, pose: Array) -> Array:
        """The derivative of `change` along each coordinate, at the origin."""
        p, d = pose.shape
        entries = jnp.eye(p * d, dtype=pose.dtype).reshape(-1, p, d)
        if self.kind not in ("rigid", "similarity"):
            return entries
        spins = generators(d).astype(pose.dtype).swapaxes(1, 2)
        if self.kind == "similarity":
            spins = np.concatenate([spins, np.eye(d, dtype=pose.dtype)[None]])
        turns = jnp.pad(matmul(pose[:d], jnp.asarray(spins)), ((0, 0), (0, 1), (0, 0)))
        return jnp.concatenate([entries[-d:], turns])

    def along(self, pose: Array, change: Array) -> Array:
        """The inner products of a change in the pose's entries with its `directions`."""
        return jnp.sum(self.directions(pose) * change, (1, 2))

    def nudged(self, pose: Array, change: Array) -> Array:
        """The pose after the part of `change` that lies along the family."""
        if self.kind not in ("rigid", "similarity"):
            return pose + change
        lengths = jnp.sum(self.directions(pose) ** 2, (1, 2))
        return pose + self.change(pose, ratio(self.along(pose, change), lengths))

    def penalty_rows(self, pose: Array) -> tuple[Array, Array]:
        """`rows` and `values` such that the penalty is `|rows @ pose - values|^2`."""
        p, d = pose.shape
        rows = root(self.prior) * jnp.eye(d, p, dtype=pose.dtype)
        values = self.rest * rows[:, :d]
        if self.spring is not None:
            ends = root(self.spring.stiffness) * np.diag([d**-0.5] * d + [1]).astype(pose.dtype)
            rows = jnp.concatenate([rows, ends])
            values = jnp.concatenate([values, matmul(ends, self.spring.pose)])
        if self.spline is None:
            return rows, values
        bending = jnp.pad(root(self.smoothing) * self.spline.bending, ((0, 0), (d + 1, 0)))
        return jnp.concatenate([rows, bending]), jnp.pad(values, ((0, len(bending)), (0, 0)))

    def fit(self, features: Array, mass: Array, targets: Array) -> Array:
        """The pose of least `sum(mass |features @ pose - targets|^2)` plus penalty, in closed form.

        The mass sums to 1. What the data leaves free stays nearest to the identity.
        """
        p, d = features.shape[1], targets.shape[1]
        identity = jnp.eye(p, d, dtype=targets.dtype)
        if self.kind in ("affine", "tps"):
            rows, values = self.penalty_rows(identity)
            weights = root(mass)[:, None]
            design = jnp.concatenate([weights * features, rows])
            misfit = jnp.concatenate([weights * targets, values]) - design[:, :d]
            return identity + _least_squares(design, misfit)
        source_mean, target_mean = matmul(mass, features[:, :d]), matmul(mass, targets)
        source = features[:, :d] - source_mean
        moments = matmul(source.T * mass, targets - target_mean)
        moments += self.prior * self.rest * identity[:d]
        matrix = self.rotation(moments)
        if self.kind == "similarity":
            spread = matmul(mass, dot(source, source)) + d * self.prior
            matrix *= jnp.where(spread > 0, ratio(jnp.sum(matrix * moments), spread), 1)
        return jnp.concatenate([matrix, (target_mean - matmul(source_mean, matrix))[None]])


@pytree
class Frames:
    """The centres and units in which the solvers see the two clouds."""

    source_centre: Array
    target_centre: Array
    source_unit: Array
    target_unit: Array

    def shifted(self, offsets: Array) -> "Frames":
        """The frames of the clouds from which the (2, d) `offsets` were taken out."""
        centres = self.source_centre + offsets[0], self.target_centre + offsets[1]
        return Frames(*centres, self.source_unit, self.target_unit)

    def clouds(self, source: Cloud, target: Cloud) -> tuple[Cloud, Cloud]:
        """The user's clouds in these frames."""
        x = (source.points - self.source_centre) / self.source_unit
        y = (target.points - self.target_centre) / self.target_unit
        return Cloud(x, source.weights), Cloud(y, target.weights)

    def pose(self, transform: Affine) -> Array:
        """A transform in the user's coordinates as a pose."""
        matrix = transform.matrix.T * (self.source_unit / self.target_unit)
        shift = (transform(self.source_centre) - self.target_centre) / self.target_unit
        return jnp.concatenate([matrix, shift[None]])

    def transform(self, model: Model, pose: Array) -> Transform:
        """A pose as a transform in the user's coordinates."""
        d = pose.shape[1]
        matrix = pose[:d].T * (self.target_unit / self.source_unit)
        translation = self.target_centre - matmul(matrix, self.source_centre)
        translation += self.target_unit * pose[d]
        family = {"rigid": Rigid, "similarity": Similarity}.get(model.kind, Affine)
        linear = family(matrix, translation)
        if model.spline is None:
            return linear
        controls = self.source_centre + self.source_unit * model.spline.controls
        coefficients = self.target_unit * matmul(model.spline.projector, pose[d + 1 :])
        return ThinPlateSpline(linear, controls, coefficients, self.source_unit)


def degrees_of_freedom(kind: str, d: int, controls: int) -> int:
    """How many coordinates `Model.change` takes."""
    rigid, affine = d * (d + 1) // 2, d * (d + 1)
    return {"rigid": rigid, "similarity": rigid + 1, "affine": affine}.get(
        kind, affine + d * controls
    )


def normalise(
    source: Cloud, target: Cloud, kind: str, prior: Array, smoothing: Array, controls: int
) -> tuple[Cloud, Cloud, Model, Frames]:
    """Centre and scale both clouds, and state the model in those frames."""
    both, centres = jax.vmap(centred)(stacked(source, target))
    radii = jax.vmap(radius)(both)
    pooled = jnp.where(radii.max() > 0, radii.sum() / 2, 1)
    source_unit, target_unit = jnp.where((kind != "rigid") & (radii.min() > 0), radii, pooled)
    source = source._replace(points=both.points[0, : len(source.points)] / source_unit)
    target = target._replace(points=both.points[1, : len(target.points)] / target_unit)
    spline = Spline.on(source, controls) if kind == "tps" else None
    model = Model(
        kind, prior / source_unit / source_unit, source_unit / target_unit, smoothing, spline
    )
    return source, target, model, Frames(centres[0], centres[1], source_unit, target_unit)


def radius(cloud: Cloud) -> Array:
    """The root mean square distance from the origin, without overflow or underflow."""
    extent = lax.stop_gradient(jnp.abs(cloud.points).max())
    points = ratio(cloud.points, extent)
    return extent * root(cloud.mean(points**2).sum())


def _least_squares(design: Array, values: Array) -> Array:
    """The least solution, by QR with a slight ridge.

    One step on the normal equations takes out the ridge's bias, and carries all derivatives.
    """
    p = design.shape[1]
    ridge = roundoff(design) ** 0.45
    padded = jnp.concatenate([lax.stop_gradient(design), ridge * jnp.eye(p, dtype=design.dtype)])
    q, r = jnp.linalg.qr(padded)
    rough = solve_triangular(r, matmul(q[:-p].T, lax.stop_gradient(values)))
    return rough + lax.custom_linear_solve(
        lambda change: matmul(design.T, matmul(design, change)) + ridge**2 * change,
        matmul(design.T, values - matmul(design, rough)),
        lambda _, side: cho_solve((r, False), side),
        symmetric=True,
    )
