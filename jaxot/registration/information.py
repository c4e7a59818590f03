"""How firmly the matches fix a pose: the inverse of its covariance."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxot.core.numerics import matmul, ratio, roundoff
from jaxot.core.programs import program
from jaxot.core.trees import pytree, static
from jaxot.registration import planes
from jaxot.registration.geometry import Cloud, dot, with_ones
from jaxot.registration.models import Model
from jaxot.registration.updates import Pull, bent, inner_products


@pytree
class Stiffness:
    """Moments of the matched points over the variance of their misfit, in a scene's frame."""

    kind: str = static()
    moments: Array  # (p, p, d, d) for points on planes; else (p, p).

    @staticmethod
    def of(kind: str, moved: Cloud, misfit: Array, metric: Array | None) -> "Stiffness":
        """Only the part of the misfit that a (d, d, n) `metric` measures is taken to be noise."""
        d, mass, features = misfit.shape[1], moved.weights, with_ones(moved.points).T
        if metric is None:
            moments, variance = matmul(features * mass, features.T), dot(misfit, misfit) / d
        else:
            moments = Pull(features.T, mass, misfit, metric).moments()
            variance = planes.across(metric, misfit.T) / planes.trace(metric)
        variance = moved.mean(variance) + roundoff(misfit) ** 2
        return Stiffness(kind, ratio(moments, variance * matmul(mass, mass)))

    def between(self, directions: Array) -> Array:
        """The inner products of (k, p, d) changes of the identity pose."""
        products = inner_products(functools.partial(bent, self.moments), directions)
        return (products + products.T) / 2


@program
def information(stiffness: Stiffness, centre: Array, unit: Array) -> Array:
    """For motions about the user's origin, if the scene's frame has this `centre` and `unit`."""
    d = len(centre)
    family = Model.bare(stiffness.kind, centre.dtype)
    directions = family.directions(jnp.eye(d + 1, d, dtype=centre.dtype))
    if stiffness.kind != "affine":
        directions = jnp.roll(directions, -d, 0)
        if d == 3:  # From turns in the planes xy, xz and yz to a rotation vector.
            directions = directions.at[:3].set(directions[2::-1].at[1].multiply(-1))
    shifts = (directions[:, d] + matmul(centre, directions[:, :d])) / unit
    return stiffness.between(directions.at[:, d].set(shifts))
