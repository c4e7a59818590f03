"""The pose that best fits a fixed plan: in closed form, by Gauss-Newton, or by an optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxot.core.numerics import matmul
from jaxot.core.xla import total
from jaxot.registration.models import Model

_OPTIMIZER_STEPS = 500
_OPTIMIZER_GAIN = 1e-3


class Pull(NamedTuple):
    """What a plan asks of the source: `sum(mass * |features @ pose - targets|^2)` is to be least.

    The mass sums to 1. With a (d, d, n) `metric`, each point measures its distance by its own.
    """

    features: Array
    mass: Array
    targets: Array
    metric: Array | None = None

    def gradient(self, model: Model, pose: Array) -> Array:
        """Half the gradient, penalty included, in the entries of the pose."""
        misfit = matmul(self.features, pose) - self.targets
        if self.metric is not None:
            misfit = total(self.metric * misfit.T[:, None]).T
        rows, values = model.penalty_rows(pose)
        penalty = matmul(rows.T, matmul(rows, pose) - values)
        return matmul(self.features.T, self.mass[:, None] * misfit) + penalty

    def curvature(self, model: Model, pose: Array) -> Any:
        """Half the Hessian in the entries of the pose, as a function of a change in them."""
        rows = model.penalty_rows(pose)[0]
        gram = matmul(rows.T, rows)
        if self.metric is None:
            gram += matmul(self.features.T * self.mass, self.features)
            return lambda change: matmul(gram, change)
        (n, p), d = self.features.shape, pose.shape[1]
        # The curvature only steers, so float32 does.
        mass, rows, metric = (
            a.astype(jnp.float32) for a in (self.mass, self.features.T, self.metric)
        )
        blocks = matmul((mass * rows[:, None] * rows).reshape(-1, n), metric.reshape(-1, n).T)
        blocks = blocks.reshape(p, p, d, d).astype(pose.dtype)
        return lambda change: matmul(gram, change) + jnp.sum(blocks * change[:, None], (1, 3))

    def hessian(self, model: Model, pose: Array) -> Array:
        """The Gauss-Newton matrix in the coordinates of `model.step`."""
        directions = model.directions(pose)
        bent = jax.vmap(self.curvature(model, pose))(directions)
        return matmul(directions.reshape(len(bent), -1), bent.reshape(len(bent), -1).T)

    def slope(self, model: Model, pose: Array) -> Array:
        """The gradient in the coordinates of `model.step`, which is 0 at a stationary pose."""
        return jnp.sum(model.directions(pose) * self.gradient(model, pose), (1, 2))


def best_pose(model: Model, pull: Pull, pose: Array) -> Array:
    """The closed-form fit or, where a metric rules that out, one Gauss-Newton step from `pose`."""
    if pull.metric is None:
        return model.fit(pull.features, pull.mass, pull.targets)
    hessian = pull.hessian(model, pose)
    damping = 1e-6 * jnp.trace(hessian) + 1e-12
    factor = jax.scipy.linalg.cho_factor(
        hessian + damping * jnp.eye(len(hessian), dtype=pose.dtype)
    )
    return model.step(pose, -jax.scipy.linalg.cho_solve(factor, pull.slope(model, pose)))


def optimised_pose(
    model: Model, pull: Pull, pose: Array, optimizer: optax.GradientTransformation
) -> Array:
    """Descend from `pose` in coordinates that never leave the model's family.

    The plan is fixed, so the loss is a quadratic whose cost does not grow with the points. The
    optimiser starts afresh, runs until the gradient has shrunk a thousandfold, and its best
    iterate is kept.
    """
    gradient, curvature = pull.gradient(model, pose), pull.curvature(model, pose)
    # Whitened coordinates give any learning rate the same meaning, whatever the shape and model.
    hessian = pull.hessian(model, pose)
    values, axes = jnp.linalg.eigh(hessian)
    firm = values > 16 * jnp.finfo(pose.dtype).eps * values[-1]
    whiten = axes * jnp.where(firm, lax.rsqrt(values), 0)
    size = jnp.linalg.norm(matmul(pull.slope(model, pose), whiten))
    size = jnp.maximum(size, jnp.finfo(pose.dtype).tiny ** 0.25)

    def loss(coordinates: Array) -> Array:
        change = model.change(pose, size * matmul(whiten, coordinates))
        return jnp.sum(change * (gradient + curvature(change) / 2)) / size**2

    solver = optax.with_extra_args_support(optimizer)
    State = tuple[Array, Array, Any, Array, Array]

    def advance(state: State) -> State:
        count, coordinates, memory, least, kept = state
        value, grad = jax.value_and_grad(loss)(coordinates)
        norm = jnp.linalg.norm(grad)
        better = (norm < least) & (value <= 0)
        least, kept = jnp.where(better, norm, least), jnp.where(better, coordinates, kept)
        updates, memory = solver.update(
            grad, memory, coordinates, value=value, grad=grad, value_fn=loss
        )
        return count + 1, optax.apply_updates(coordinates, updates), memory, least, kept

    origin = model.origin(pose)
    start = jnp.int32(0), origin, solver.init(origin), size + jnp.inf, origin
    kept = lax.while_loop(
        lambda state: (state[0] < _OPTIMIZER_STEPS) & (state[3] > _OPTIMIZER_GAIN), advance, start
    )[4]
    return model.step(pose, size * matmul(whiten, kept))
