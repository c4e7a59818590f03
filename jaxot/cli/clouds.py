"""`register` and `match`, and how commands read their point sets."""

import dataclasses
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np

import jaxot
from jaxot import plot
from jaxot.cli.matrices import pairing
from jaxot.cli.outputs import PLOTTED_STEPS, Outcome, entry
from jaxot.cli.poses import matrix_lines, pose_of, read_result, transform_fields
from jaxot.cli.progress import SOLVING, Begin
from jaxot.core.buckets import SMALL_BUCKETS, with_buckets
from jaxot.io.cloud import Cloud
from jaxot.io.columns import Columns
from jaxot.io.files import naming, suffix, warn
from jaxot.io.moving import moved, moved_points
from jaxot.io.points import read_cloud
from jaxot.io.writers import check_holds, write_cloud

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A run solves one problem, so it can afford much padding to find its program in the cache.
_QUICK_BUCKETS = (256, 1024, *(3 * 2**power for power in (10, 12, 14, 15, 16)))
_SLOW_BUCKETS = (*SMALL_BUCKETS, *(3 * 2**power for power in range(10, 15)))
_FEW_DIMENSIONS = 4  # Past these, time grows with the square of the size.


def register(arguments: Namespace, begin: Begin) -> Outcome:
    """Register the points of one file to those of another."""
    clouds = _read_pair(arguments, arguments.out)
    source, target = (cloud.points[cloud.rows_seen] for cloud in clouds)
    init = None
    if arguments.init:
        with naming(arguments.init):
            init = pose_of(read_result(arguments.init, arguments.source), source.shape[1])
    begin(SOLVING)
    quick = arguments.partial and arguments.model != "tps"
    with naming(arguments.source, arguments.target), coarse(source, quick):
        result = jaxot.register(
            source,
            target,
            model=arguments.model,
            search=arguments.search,
            partial=arguments.partial,
            init=init,
            max_distance=arguments.max_distance,
            voxel=arguments.voxel,
            max_steps=arguments.max_steps,
            history=PLOTTED_STEPS,
        )
        outcome = describe(source, target, result, one_to_one=not arguments.partial)
    if not (_is_cloud(arguments.out) and np.isfinite(outcome.fields["matrix"]).all()):
        return outcome
    cloud = moved(clouds[0], result.transform)
    return dataclasses.replace(outcome, write=lambda path: write_cloud(path, cloud))


def coarse(points: np.ndarray, quick: bool) -> AbstractContextManager[None]:
    """Fewer buckets than the library's, where padding costs far less than compiling."""
    if points.shape[1] > _FEW_DIMENSIONS:
        return with_buckets(SMALL_BUCKETS)
    return with_buckets(_QUICK_BUCKETS if quick else _SLOW_BUCKETS)


def describe(
    source: np.ndarray, target: np.ndarray, result: "jaxot.Registration", one_to_one: bool
) -> Outcome:
    """The outcome of a registration; with `one_to_one`, also its sum of squared distances."""
    matches = np.asarray(result.matches)
    fields = transform_fields(result.transform)
    fields |= {"rmse": result.rmse, "overlap": result.overlap}
    summary = [
        entry("points", f"{len(source)} to {len(target)}, in {source.shape[1]}-D"),
        *matrix_lines(fields["matrix"]),
        entry("rmse", f"{float(result.rmse):.6g}"),
        entry("overlap", f"{float(result.overlap):.1%}"),
    ]
    if fields["spline"]:
        summary.append(entry("note", "the matrix is the affine part; --out and --json also bend"))
    if one_to_one and len(source) == len(target) and np.all(matches >= 0):
        misses = moved_points(source, result.transform) - target[matches]
        fields["error"] = error = np.sum(misses**2)
        summary.append(entry("error", f"{error:.6g} (sum of squared distances of the pairs)"))
    doubts = [name for name, holds in vars(result.doubts).items() if holds]
    fields |= {"ambiguous": result.ambiguous, "doubts": doubts, "information": result.information}
    summary.append(entry("verdict", verdict := _verdict(result)))
    if result.ambiguous:
        warnings.warn(f"the pose is {verdict}", jaxot.SolveWarning, 1)

    def draw(figure: "Figure") -> None:
        figure.set_size_inches(11, 10)
        axes = [figure.add_subplot(2, 2, place, **projection(source)) for place in (1, 2, 3)]
        plot.before_and_after(source, target, result, axes=axes[:2])
        plot.matches(source, target, result, ax=axes[2])
        plot.convergence(result, ax=figure.add_subplot(2, 2, 4)).set_title("convergence")

    return Outcome(result, fields, summary, draw=draw)


def _verdict(result: "jaxot.Registration") -> str:
    if words := result.doubts.words():
        return f"ambiguous: {'; '.join(words)}"
    return "the data support this pose" if result.converged else "none, as the fit did not converge"


def match(arguments: Namespace, begin: Begin) -> Outcome:
    """Pair the points of two files. Indices count all the rows of a file, with NaN or not."""
    clouds = _read_pair(arguments)
    source, target = (cloud.points[cloud.rows_seen] for cloud in clouds)
    begin(SOLVING)
    with naming(arguments.source, arguments.target), coarse(source, quick=False):
        result = jaxot.assign(jaxot.Points(source, target), max_steps=arguments.max_steps)
    partners, cols = np.asarray(result.cols), np.full(len(clouds[0].points), -1)
    cols[clouds[0].rows_seen] = np.where(partners >= 0, clouds[1].rows_seen[partners], -1)

    def draw(figure: "Figure") -> None:
        figure.set_size_inches(7, 7)
        plot.matches(source, target, result, ax=figure.add_subplot(**projection(source)))

    return dataclasses.replace(pairing(result, cols, ("source", "target")), draw=draw)


def _read_pair(arguments: Namespace, out: str | None = None) -> tuple[Cloud, Cloud]:
    source = read_input(arguments.source, arguments.columns, out)
    target = read_input(arguments.target, arguments.target_columns or arguments.columns)
    check_dimensions([arguments.source, arguments.target], [source.points, target.points])
    return source, target


def read_input(path: str, columns: Columns, out: str | None = None) -> Cloud:
    """A file's points, and all else in it if it is to be written to `out`."""
    cloud = read_cloud(path, columns, whole=_is_cloud(out))
    if out is not None:
        check_holds(out, cloud)
    if absent := len(cloud.points) - len(cloud.rows_seen):
        warn(path, f"left out {absent} of {len(cloud.points)} points with missing values")
    return cloud


def _is_cloud(out: str | None) -> bool:
    return out is not None and suffix(out) != ".json"


def check_dimensions(paths: Sequence[str], clouds: Sequence[np.ndarray]) -> None:
    """Refuse files whose points differ in dimension."""
    for path, points in zip(paths, clouds, strict=True):
        first, other = clouds[0].shape[1], points.shape[1]
        with naming(paths[0], path):
            if first != other:
                raise ValueError(
                    f"the points have {first} coordinates in one and {other} in the other"
                )


def projection(points: np.ndarray) -> dict[str, str]:
    """The options of axes that suit these points."""
    return {"projection": "3d"} if points.shape[1] > 2 else {}
