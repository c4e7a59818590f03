"""The user's clouds and options, checked and put in frames of unit size."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.core.checks import Maybe, not_negative, positive
from jaxot.core.numerics import ByType
from jaxot.core.programs import program
from jaxot.core.status import Fault, Faults, any_fault
from jaxot.core.trees import pytree, static
from jaxot.registration.geometry import Cloud
from jaxot.registration.inputs import clean
from jaxot.registration.models import Frames, Model, normalise
from jaxot.registration.optimizers import TracedOptimizer
from jaxot.registration.tidy import Rows, set_aside
from jaxot.registration.transforms import ThinPlateSpline, Transform

_LAST_ROW_SLACK = 1e-5  # In a homogeneous matrix's last row: a hundred roundings in float32.
_MAX_STEPS = 1000  # By default. Scans take some 5 to 50 updates, so it only ends a failure.
_TOL = ByType(float32=1e-5, float64=1e-8)  # By default: 100 roundings, and the root of one.
_ROUGH_TOL = 3e-4  # Of a leg of the path that another will follow. Not tuned.


@pytree
class Options:
    """Those of `register`, checked. `prepare` puts `epsilon` in the scene's units."""

    model: str = static()
    optimizer: TracedOptimizer | None = static()
    support: int | None = static()
    diff: str = static()
    control_points: int = static()
    history: int | None = static()
    partial: Array | bool
    prior: Array
    smoothing: Array
    epsilon: Any  # An array or None. Only where all mass is matched, it may be a `Maybe`.
    tol: Array
    max_steps: Array
    max_distance: Array

    @staticmethod
    def default(dtype: Any) -> "Options":
        """Those of a rigid fit."""
        zero, one, tol, far = np.array([0, 1, _TOL.of(dtype), np.inf], dtype)
        numbers: Any = True, zero, one, None, tol, _MAX_STEPS, far
        return Options("rigid", None, None, "reverse", 0, None, *numbers)

    def in_units(self, unit: Array) -> "Options":
        """With its lengths in `unit`s."""
        if isinstance(self.epsilon, Maybe):
            scaled: Any = self.epsilon._replace(value=self.epsilon.value / unit / unit)
        else:
            scaled = None if self.epsilon is None else self.epsilon / unit / unit
        farthest = lax.stop_gradient(self.max_distance / unit)  # It may be infinite.
        return dataclasses.replace(self, epsilon=scaled, max_distance=farthest)

    def unless(self, skip: Array) -> "Options":
        """With no steps allowed where `skip`."""
        return dataclasses.replace(self, max_steps=jnp.where(skip, 0, jnp.int32(self.max_steps)))

    def rough(self, only_if: Array | bool = True) -> "Options":
        """For a leg of the path that another will follow."""
        tol = jnp.where(only_if, jnp.maximum(self.tol, _ROUGH_TOL), self.tol)
        max_steps = self.max_steps - only_if * (self.max_steps // 2)
        return dataclasses.replace(self, tol=tol, max_steps=max_steps)


class Scene(NamedTuple):
    """A registration problem, in which repeats and strays have become padding.

    `paired` says that the clouds can be matched one to one. `start` is the user's pose, if any.
    """

    source: Cloud
    target: Cloud
    model: Model
    frames: Frames
    paired: Array
    faults: Faults
    rows: Rows
    start: Array | None = None


@program
def prepare(
    clouds: tuple[Array, Array, Array],
    weights: tuple[Array | None, Array | None],
    start: tuple[Transform | None, Array | None],
    options: Options,
    earlier: Faults,
) -> tuple[Scene, Array, Options]:
    """The scene, the starting pose, and options that allow no step if the input is wrong."""
    (x, y, offsets), (init, last_row) = clouds, start
    source, faults = clean("source", x, weights[0])
    target, target_faults = clean("target", y, weights[1])
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(start)], bool).all()
    faults += [*target_faults, Fault("init holds NaN or infinity", ~finite)]
    faults += [not_negative("prior", options.prior), not_negative("smoothing", options.smoothing)]
    faults += [positive("epsilon", options.epsilon), positive("tol", options.tol)]
    faults += [Fault("max_distance must be positive", ~(options.max_distance > 0)), *earlier]

    weighted = any(side is not None for side in weights)
    source, target, rows, paired = set_aside(source, target, options.partial, weighted)
    source, target, model, frames = normalise(
        source, target, options.model, options.prior, options.smoothing, options.control_points
    )
    unit = frames.target_unit
    faults += _homogeneous(last_row, unit)
    pose = _start(source, model, frames, init)
    rows = Rows(*lax.stop_gradient(frames).clouds(rows.source, rows.target), rows.first)
    given = None if init is None else pose
    scene = Scene(source, target, model, frames.shifted(offsets), paired, faults, rows, given)
    return scene, lax.stop_gradient(pose), options.in_units(unit).unless(any_fault(faults))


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
