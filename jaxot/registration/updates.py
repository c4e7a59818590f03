"""The pose that best fits a fixed plan: in closed form, by Gauss-Newton, or by an optimiser."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxot.core.arrays import total
from jaxot.core.numerics import matmul, ratio, roundoff, tiny
from jaxot.core.trees import State, repeat
from jaxot.registration.models import Model
from jaxot.registration.optimizers import TracedOptimizer

_OPTIMIZER_STEPS = 500  # The most for one plan. Not tuned.
_OPTIMIZER_GAIN = 1e-3  # What is to be left of the gradient for one plan. Not tuned.


class Pull(NamedTuple):
    """What a plan asks of the source: `sum(mass * |features @ pose - targets|^2)` is to be least.

    The mass sums to 1. With a (d, d, n) `metric`, each point measures its distance by its own.
    """

    features: Array
    mass: Array
    targets: Array
    metric: Array | None = None

    @staticmethod
    def of(features: Array, mass: Array, sums: Array) -> "Pull":
        """From each row's mass, and the sum of its partners weighted by theirs."""
        mass = jnp.where(mass > tiny(mass) ** 0.3, mass, 0)
        return Pull(features, ratio(mass, mass.sum()), ratio(sums, mass[:, None]))

    def gradient(self, model: Model, pose: Array) -> Array:
        """Half the gradient, penalty included, in the entries of the pose."""
        misfit = matmul(self.features, pose) - self.targets
        if self.metric is not None:
            misfit = total(self.metric * misfit.T[:, None]).T
        rows, values = model.penalty_rows(pose)
        penalty = matmul(rows.T, matmul(rows, pose) - values)
        return matmul(self.features.T, self.mass[:, None] * misfit) + penalty

    def moments(self) -> Array:
        """The (p, p, d, d) mean of the features' products times the metric. Both are symmetric."""
        assert self.metric is not None
        rows = self.features.T
        (ours, at), (theirs, on) = _upper(len(rows)), _upper(len(self.metric))
        products = jnp.stack([self.mass * rows[i] * rows[j] for i, j in ours])
        return matmul(products, jnp.stack([self.metric[i, j] for i, j in theirs]).T)[at][..., on]

    def curvature(self, model: Model, pose: Array) -> Callable[[Array], Array]:
        """Half the Hessian in the entries of the pose, as a function of a change in them."""
        rows = model.penalty_rows(pose)[0]
        gram = matmul(rows.T, rows)
        if self.metric is None:
            gram += matmul(self.features.T * self.mass, self.features)
            return functools.partial(bent, gram)
        # The curvature only steers, so float32 does.
        blocks = Pull(*map(jnp.float32, self)).moments().astype(pose.dtype)
        return lambda change: bent(gram, change) + bent(blocks, change)

    def hessian(self, model: Model, pose: Array) -> Array:
        """The Gauss-Newton matrix in the coordinates of `model.change`."""
        return inner_products(self.curvature(model, pose), model.directions(pose))

    def whitening(self, model: Model, pose: Array) -> Array:
        """Columns of coordinates in which the `hessian` is the identity, and 0 for free motions."""
        values, axes = jnp.linalg.eigh(self.hessian(model, pose))
        return axes * jnp.where(values > 16 * roundoff(pose) * values[-1], lax.rsqrt(values), 0)


def bent(moments: Array, change: Array) -> Array:
    """(p, p) or (p, p, d, d) moments, as a matrix, times a (p, d) change of pose."""
    if moments.ndim == 2:
        return matmul(moments, change)
    return jnp.sum(moments * change[:, None], (1, 3))


def inner_products(bend: Callable[[Array], Array], directions: Array) -> Array:
    """Those of (k, p, d) changes of pose, under the matrix `bend`."""
    flat = directions.reshape(len(directions), -1)
    return matmul(flat, jax.vmap(bend)(directions).reshape(flat.shape).T)


def _upper(size: int) -> tuple[list[tuple[int, int]], np.ndarray]:
    """The entries that fix a symmetric matrix, and for each entry its place among those."""
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    places = [[pairs.index((min(i, j), max(i, j))) for j in range(size)] for i in range(size)]
    return pairs, np.array(places)


def best_pose(model: Model, pull: Pull, pose: Array) -> Array:
    """The closed-form fit or, where a metric rules that out, one Gauss-Newton step from `pose`."""
    if pull.metric is None:
        return model.fit(pull.features, pull.mass, pull.targets)
    hessian, slope = pull.hessian(model, pose), model.along(pose, pull.gradient(model, pose))
    damping = (1e-6 * jnp.trace(hessian) + 1e-12) * jnp.eye(len(hessian), dtype=pose.dtype)
    return pose + model.change(pose, -cho_solve(cho_factor(hessian + damping), slope))


def optimised_pose(model: Model, pull: Pull, pose: Array, optimizer: TracedOptimizer) -> Array:
    """Descend from `pose` in coordinates that never leave the model's family.

    The plan is fixed, so the loss is a quadratic whose cost does not grow with the points. The
    optimiser starts afresh, runs until the gradient has shrunk a thousandfold, and its best
    iterate is kept.
    """
    gradient, curvature = pull.gradient(model, pose), pull.curvature(model, pose)
    # Whitened coordinates give any learning rate the same meaning, whatever the shape and model.
    whiten = pull.whitening(model, pose)
    slope = matmul(model.along(pose, gradient), whiten)
    size = jnp.maximum(jnp.linalg.norm(slope), tiny(pose) ** 0.25)
    init, update = optimizer.functions()

    def loss(coordinates: Array) -> Array:
        change = model.change(pose, size * matmul(whiten, coordinates))
        return jnp.sum(change * (gradient + curvature(change) / 2)) / size**2

    def descend(old: State) -> State:
        value, grad = jax.value_and_grad(loss)(old.at)
        step, memory = update(grad, old.memory, old.at, value=value, grad=grad, value_fn=loss)
        norm = jnp.linalg.norm(grad)
        better = (norm < old.least) & (value <= 0)
        least, best = jnp.where(better, norm, old.least), jnp.where(better, old.at, old.best)
        at = optax.apply_updates(old.at, step)
        return State(at=at, memory=memory, least=least, best=best, more=least > _OPTIMIZER_GAIN)

    origin = jnp.zeros_like(slope)
    start = {
        "at": origin,
        "memory": init(origin),
        "least": size + jnp.inf,
        "best": origin,
    }
    best = repeat(descend, _OPTIMIZER_STEPS, **start, more=True).best
    return pose + model.change(pose, size * matmul(whiten, best))
