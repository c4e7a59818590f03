"""The commands that read two point sets: `register` and `match`."""

import dataclasses
import json
import warnings
from argparse import Namespace
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import jaxot
from jaxot import plot
from jaxot.cli.matrices import pairing
from jaxot.cli.outputs import PLOTTED_STEPS, Outcome, entry
from jaxot.cli.progress import SOLVING, Begin
from jaxot.core.buckets import SMALL_BUCKETS, with_buckets
from jaxot.io import read_matrix, read_points, write_points
from jaxot.io.columns import Columns
from jaxot.io.files import naming, read_bytes, suffix, warn
from jaxot.io.text import decode
from jaxot.io.writers import check_dimension

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A run solves one problem, so it can afford much padding to find its program in the cache.
_QUICK_BUCKETS = (256, 1024, *(3 * 2**power for power in (10, 12, 14, 15, 16)))
_SLOW_BUCKETS = (*SMALL_BUCKETS, *(3 * 2**power for power in range(10, 15)))
_FEW_DIMENSIONS = 4  # Past these, time grows with the square of the size.


class _Cloud(NamedTuple):
    """The points without NaN, and the place of each among all the rows of its file."""

    points: np.ndarray
    places: np.ndarray
    size: int


def register(arguments: Namespace, begin: Begin) -> Outcome:
    """Register the points of one file to those of another."""
    source, target = (cloud.points for cloud in _read_clouds(arguments))
    init = _read_pose(arguments.init, source.shape[1]) if arguments.init else None
    if arguments.out:
        check_dimension(arguments.out, source.shape[1])
    begin(SOLVING)
    quick = arguments.partial and arguments.model != "tps"
    with naming(arguments.source, arguments.target), _coarse(source, quick):
        result = jaxot.register(
            source,
            target,
            model=arguments.model,
            search=arguments.search,
            partial=arguments.partial,
            init=init,
            max_steps=arguments.max_steps,
            history=PLOTTED_STEPS,
        )
        return describe(source, target, result, one_to_one=not arguments.partial)


def _coarse(points: np.ndarray, quick: bool) -> AbstractContextManager[None]:
    """Fewer buckets than the library's, where padding costs far less than compiling."""
    if points.shape[1] > _FEW_DIMENSIONS:
        return with_buckets(SMALL_BUCKETS)
    return with_buckets(_QUICK_BUCKETS if quick else _SLOW_BUCKETS)


def describe(
    source: np.ndarray, target: np.ndarray, result: "jaxot.Registration", one_to_one: bool
) -> Outcome:
    """The outcome of a registration; with `one_to_one`, also its sum of squared distances."""
    moved, matches = np.asarray(result.transform(source)), np.asarray(result.matches)
    transform = result.transform
    affine = transform.affine if isinstance(transform, jaxot.ThinPlateSpline) else transform
    matrix = np.asarray(affine.homogeneous())
    fields = {"matrix": matrix, "rmse": result.rmse, "overlap": result.overlap}
    summary = [
        entry("points", f"{len(source)} to {len(target)}, in {source.shape[1]}-D"),
        *_matrix_lines(matrix),
        entry("rmse", f"{float(result.rmse):.6g}"),
        entry("overlap", f"{float(result.overlap):.1%}"),
    ]
    if affine is not transform:
        summary.append(entry("note", "the matrix is the affine part; --out has the bent points"))
    if one_to_one and len(source) == len(target) and np.all(matches >= 0):
        fields["error"] = error = np.sum((moved - target[matches]) ** 2)
        summary.append(entry("error", f"{error:.6g} (sum of squared distances of the pairs)"))
    fields["ambiguous"] = result.ambiguous
    if result.ambiguous:
        warnings.warn("the pose is ambiguous: others fit as well", jaxot.SolveWarning, 1)

    def draw(figure: "Figure") -> None:
        figure.set_size_inches(11, 10)
        axes = [figure.add_subplot(2, 2, place, **_projection(source)) for place in (1, 2, 3)]
        plot.before_and_after(source, target, result, axes=axes[:2])
        plot.matches(source, target, result, ax=axes[2])
        plot.convergence(result, ax=figure.add_subplot(2, 2, 4)).set_title("convergence")

    return Outcome(result, fields, summary, lambda path: write_points(path, moved), draw)


def match(arguments: Namespace, begin: Begin) -> Outcome:
    """Pair the points of two files. Indices count all the rows of a file, with NaN or not."""
    source, target = _read_clouds(arguments)
    begin(SOLVING)
    with naming(arguments.source, arguments.target), _coarse(source.points, quick=False):
        cost = jaxot.Points(source.points, target.points)
        result = jaxot.assign(cost, max_steps=arguments.max_steps)
    partners, cols = np.asarray(result.cols), np.full(source.size, -1)
    cols[source.places] = np.where(partners >= 0, target.places[partners], -1)

    def draw(figure: "Figure") -> None:
        figure.set_size_inches(7, 7)
        ax = figure.add_subplot(**_projection(source.points))
        plot.matches(source.points, target.points, result, ax=ax)

    return dataclasses.replace(pairing(result, cols, ("source", "target")), draw=draw)


def _read_clouds(arguments: Namespace) -> tuple[_Cloud, _Cloud]:
    source = _read_cloud(arguments.source, arguments.columns)
    target = _read_cloud(arguments.target, arguments.target_columns or arguments.columns)
    first, second = source.points.shape[1], target.points.shape[1]
    with naming(arguments.source, arguments.target):
        if first != second:
            raise ValueError(
                f"the points have {first} coordinates in one and {second} in the other"
            )
    return source, target


def _read_cloud(path: str, columns: Columns) -> _Cloud:
    rows = read_points(path, columns=columns, keep_nan=True)
    places = np.flatnonzero(~np.isnan(rows).any(axis=1))
    if len(places) < len(rows):
        warn(path, f"left out {len(rows) - len(places)} of {len(rows)} points with missing values")
    return _Cloud(rows[places], places, len(rows))


def _read_pose(path: str, dimension: int) -> np.ndarray:
    side = dimension + 1
    with naming(path):
        try:
            is_report = suffix(path) == ".json"
            pose = (
                np.array(json.loads(decode(read_bytes(path)))["matrix"], float)
                if is_report
                else read_matrix(path)
            )
        except json.JSONDecodeError as error:
            raise ValueError(f"line {error.lineno} is not valid JSON: {error.msg}") from error
        except (KeyError, TypeError) as error:
            raise ValueError("this is not a JSON object with a 'matrix'") from error
        if not isinstance(pose, np.ndarray) or pose.shape != (side, side):
            raise ValueError(f"a pose in {dimension}-D is a dense {side} x {side} matrix")
        if not (np.isfinite(pose).all() and np.allclose(pose[-1], np.eye(side)[-1])):
            raise ValueError("a pose is finite, and its last row is zeros and then 1")
    return pose


def _matrix_lines(matrix: np.ndarray) -> list[str]:
    """Twelve decimals, as map coordinates multiply the rounding of a rotation by millions."""
    cells = [[f"{value + 0.0:.12f}" for value in row] for row in matrix.round(12)]
    width = max(len(cell) for row in cells for cell in row)
    rows = (" ".join(cell.rjust(width) for cell in row) for row in cells)
    return [entry("" if index else "matrix", row) for index, row in enumerate(rows)]


def _projection(points: np.ndarray) -> dict[str, str]:
    return {"projection": "3d"} if points.shape[1] > 2 else {}
