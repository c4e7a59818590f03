"""`jaxot apply`: move a file by a saved result."""

from argparse import Namespace
from typing import Any

import numpy as np

from jaxot.cli.clouds import read_input
from jaxot.cli.outputs import Outcome, entry
from jaxot.cli.poses import matrix_lines, pose_of, read_result, transform_of
from jaxot.cli.progress import Begin
from jaxot.io.files import naming, warn
from jaxot.io.moving import moved
from jaxot.io.writers import write_cloud


def apply(arguments: Namespace, begin: Begin) -> Outcome:
    """Move all that a file holds, by the transform that an earlier run found."""
    result = read_result(arguments.result, arguments.name or arguments.source)
    cloud = read_input(arguments.source, arguments.columns, arguments.out)
    size, d = cloud.points.shape
    with naming(arguments.result, arguments.source):
        pose, transform = pose_of(result, d), transform_of(result, d)
    for doubt in _doubts(result, pose):
        warn(arguments.result, doubt)
    begin("moving")
    cloud = moved(cloud, transform)
    summary = [entry("points", f"{size}, in {d}-D"), *matrix_lines(pose)]
    if result.get("spline"):
        summary.append(entry("note", "the matrix is the affine part; the points were also bent"))
    return Outcome(None, {}, summary, lambda path: write_cloud(path, cloud))


def _doubts(result: dict[str, Any], pose: np.ndarray) -> list[str]:
    doubts = []
    if result.get("status", "CONVERGED") != "CONVERGED":
        doubts.append(f"this registration ended with {result['status']}")
    if result.get("ambiguous"):
        doubts.append("this pose was marked as ambiguous")
    stretches = np.linalg.svd(pose[:-1, :-1], compute_uv=False)
    if "status" in result and "spline" not in result and not np.allclose(stretches, stretches[0]):
        doubts.append("if this came from --model tps, it lacks the bending: register again")
    return doubts
