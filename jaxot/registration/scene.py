"""The user's clouds and numbers, checked and put in frames of unit size."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.checks import not_negative, positive
from jaxot.core.numerics import indices, matmul, ratio
from jaxot.core.status import Fault, Faults, any_fault
from jaxot.registration.geometry import Cloud, stacked
from jaxot.registration.inputs import clean
from jaxot.registration.models import Frames, Model, normalise
from jaxot.registration.tidy import tidy
from jaxot.registration.transforms import ThinPlateSpline, Transform

_LAST_ROW_SLACK = 1e-5
"""What a homogeneous matrix's last row may be off by: a hundred roundings in float32."""


class Numbers(NamedTuple):
    """The options of `register` that may be traced."""

    prior: Array
    smoothing: Array
    epsilon: Array | None
    tol: Array | None
    max_steps: Array


class Rows(NamedTuple):
    """The clouds with their strays, and for each source point the copy that stands for it.

    Their weights need not sum to 1.
    """

    source: Cloud
    target: Cloud
    first: Array


class Scene(NamedTuple):
    """A registration problem, in which repeats and strays have become padding.

    `paired` says that the clouds can be matched one to one. `start` is the user's pose, if any.
    """

    source: Cloud
    target: Cloud
    model: Model
    frames: Frames
    epsilon: Array | None
    paired: Array
    faults: Faults
    rows: Rows
    start: Array | None = None


@functools.partial(jax.jit, static_argnames=("kind", "controls"))
def prepare(
    clouds: tuple[Array, Array, Array],
    weights: tuple[Array | None, Array | None],
    start: tuple[Transform | None, Array | None],
    numbers: Numbers,
    partial: Array | bool,
    kind: str,
    controls: int,
) -> tuple[Scene, Array, Array, Array]:
    """The scene, the starting pose, the tolerance and the step limit."""
    (x, y, offsets), (init, last_row) = clouds, start
    source, faults = clean("source", x, weights[0])
    target, target_faults = clean("target", y, weights[1])
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(start)], bool).all()
    faults += [*target_faults, Fault("init holds NaN or infinity", ~finite)]
    faults += [not_negative("prior", numbers.prior), not_negative("smoothing", numbers.smoothing)]
    faults += [positive("epsilon", numbers.epsilon), positive("tol", numbers.tol)]

    weighted = any(side is not None for side in weights)
    source, target, rows, paired = _set_aside(source, target, partial, weighted)
    source, target, model, frames = normalise(
        source, target, kind, numbers.prior, numbers.smoothing, controls
    )
    unit = frames.target_unit
    faults += _homogeneous(last_row, unit)
    epsilon = None if numbers.epsilon is None else numbers.epsilon / unit / unit
    pose = _start(source, model, frames, init)
    rows, given = _in_frames(rows, lax.stop_gradient(frames)), None if init is None else pose
    frames = frames.shifted(offsets)
    scene = Scene(source, target, model, frames, epsilon, paired, faults, rows, given)

    tol = numbers.tol
    if tol is None:
        tol = jnp.asarray(1e-8 if x.dtype == jnp.float64 else 1e-5, x.dtype)
    max_steps = jnp.where(any_fault(faults), 0, jnp.asarray(numbers.max_steps, jnp.int32))
    return scene, *lax.stop_gradient((pose, tol)), max_steps


def _set_aside(
    source: Cloud, target: Cloud, partial: Array | bool, weighted: bool
) -> tuple[Cloud, Cloud, Rows, Array]:
    """The clouds to fit, their rows, and whether they can be matched one to one."""
    both, n, m = stacked(source, target), len(source.points), len(target.points)

    def apart(points: Array, weights: Array) -> tuple[Cloud, Cloud]:
        return Cloud(points[0, :n], weights[0, :n]), Cloud(points[1, :m], weights[1, :m])

    def equally_many(live: Array) -> Array:
        counts = matmul(live, jnp.ones(live.shape[1], both.weights.dtype))
        return counts[0] == counts[1]

    paired, found = jnp.array(n == m), jax.vmap(tidy)(both)
    if weighted:
        heavy = both.weights >= (1 - 1e-6) * both.weights.max(1, keepdims=True)
        paired = jnp.all(~both.live | heavy) & equally_many(both.live)
    # Where every point is promised a partner of its own, so is every copy.
    keep_repeats = paired & jnp.logical_not(partial)
    first = jnp.where(keep_repeats, indices(n), found.first[0, :n])
    weights = jnp.where(keep_repeats, both.weights, found.weights)
    near = jnp.where(found.stray, 0, weights)
    shares = ratio(near, near.sum(1, keepdims=True))
    fitted = apart(jnp.where(near[..., None] > 0, both.points, 0), shares)
    rows = Rows(*apart(lax.stop_gradient(both.points), weights), first)
    return *fitted, rows, paired & equally_many(near > 0)


def _in_frames(rows: Rows, frames: Frames) -> Rows:
    source = (rows.source.points - frames.source_centre) / frames.source_unit
    target = (rows.target.points - frames.target_centre) / frames.target_unit
    return Rows(Cloud(source, rows.source.weights), Cloud(target, rows.target.weights), rows.first)


def _homogeneous(last_row: Array | None, radius: Array) -> Faults:
    """The check of a matrix's last row. A transposed one has a length there, maybe a tiny one."""
    if last_row is None:
        return []
    wrong = jnp.abs(last_row[:-1]).max() > _LAST_ROW_SLACK * jnp.minimum(radius, 1)
    wrong |= jnp.abs(last_row[-1] - 1) > _LAST_ROW_SLACK
    message = (
        "init is no homogeneous matrix: its last row must be zeros and then 1; is it transposed?"
    )
    return [Fault(message, wrong)]


def _start(source: Cloud, model: Model, frames: Frames, init: Transform | None) -> Array:
    """The model's pose that is nearest to `init`, or else the one that aligns the centroids."""
    d, dtype = source.points.shape[1], source.points.dtype
    if init is None:
        return model.extend(jnp.eye(d + 1, d, dtype=dtype))
    if not isinstance(init, ThinPlateSpline):
        return model.extend(model.project(frames.pose(init)))
    bent = init(frames.source_centre + frames.source_unit * source.points) - frames.target_centre
    free = dataclasses.replace(model, prior=0 * model.prior, smoothing=0 * model.smoothing)
    return free.fit(model.features(source.points), source.weights, bent / frames.target_unit)
