"""The user's clouds and numbers, checked and put in frames of unit size."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.registration.geometry import Cloud
from jaxot.registration.inputs import clean, not_negative, positive
from jaxot.registration.models import Frames, Model, normalise
from jaxot.registration.transforms import ThinPlateSpline, Transform
from jaxot.status import Fault, Faults, any_fault


class Numbers(NamedTuple):
    """The options of `register` that may be traced."""

    prior: Array
    smoothing: Array
    epsilon: Array | None
    tol: Array | None
    max_steps: Array


class Scene(NamedTuple):
    """A registration problem. `paired` says that the clouds can be matched one to one."""

    source: Cloud
    target: Cloud
    model: Model
    frames: Frames
    epsilon: Array | None
    paired: Array
    faults: Faults


@functools.partial(jax.jit, static_argnames=("kind", "controls"))
def prepare(
    clouds: tuple[Array, Array, Array],
    weights: tuple[Array | None, Array | None],
    init: Transform | None,
    numbers: Numbers,
    kind: str,
    controls: int,
) -> tuple[Scene, Array, Array, Array]:
    """The scene, the starting pose, the tolerance and the step limit."""
    x, y, offsets = clouds
    source, faults = clean("source", x, weights[0])
    target, target_faults = clean("target", y, weights[1])
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(init)], bool).all()
    faults |= target_faults | {"init holds NaN or infinity": Fault(~finite)}
    faults |= not_negative("prior", numbers.prior) | not_negative("smoothing", numbers.smoothing)
    faults |= positive("epsilon", numbers.epsilon) | positive("tol", numbers.tol)

    source, target, model, frames = normalise(
        source, target, offsets, kind, numbers.prior, numbers.smoothing, controls
    )
    unit = frames.target_unit
    epsilon = None if numbers.epsilon is None else numbers.epsilon / unit / unit
    even = [
        jnp.all(~c.live | (c.weights >= (1 - 1e-6) * c.weights.max())) for c in (source, target)
    ]
    paired = even[0] & even[1] & (source.live.sum() == target.live.sum())
    scene = Scene(source, target, model, frames, epsilon, paired, faults)

    tol = numbers.tol
    if tol is None:
        tol = jnp.asarray(1e-8 if x.dtype == jnp.float64 else 1e-5, x.dtype)
    max_steps = jnp.where(any_fault(faults), 0, jnp.asarray(numbers.max_steps, jnp.int32))
    return scene, _start(*lax.stop_gradient((scene, init))), lax.stop_gradient(tol), max_steps


def _start(scene: Scene, init: Transform | None) -> Array:
    """The model's pose that is nearest to `init`, or else the one that aligns the centroids."""
    source, model, frames = scene.source, scene.model, scene.frames
    d, dtype = source.points.shape[1], source.points.dtype
    if init is None:
        return model.extend(jnp.eye(d + 1, d, dtype=dtype))
    if not isinstance(init, ThinPlateSpline):
        return model.extend(model.project(frames.pose(init)))
    bent = init(frames.source_centre + frames.source_unit * source.points) - frames.target_centre
    free = dataclasses.replace(model, prior=0 * model.prior, smoothing=0 * model.smoothing)
    return free.fit(model.features(source.points), source.weights, bent / frames.target_unit)
