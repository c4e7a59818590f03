"""`jaxot merge`: lay many scans on one another."""

import operator
from argparse import Namespace
from typing import TYPE_CHECKING

import jax
import numpy as np

import jaxot
from jaxot import plot
from jaxot.cli.clouds import check_dimensions, coarse, projection, read_input
from jaxot.cli.outputs import Outcome, entry
from jaxot.cli.poses import matrix_lines
from jaxot.cli.progress import SOLVING, Begin
from jaxot.io.files import naming, warn
from jaxot.io.moving import joined, moved, moved_points
from jaxot.io.writers import write_cloud

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def merge(arguments: Namespace, begin: Begin) -> Outcome:
    """Register the files to one another, and join those that found a place."""
    files = [arguments.source, *arguments.others]
    clouds = [read_input(file, arguments.columns, arguments.out) for file in files]
    points = [cloud.points[cloud.rows_seen] for cloud in clouds]
    check_dimensions(files, points)
    begin(SOLVING)
    with naming(*files), coarse(points[0], quick=True):
        result = jaxot.register_all(points, voxel=arguments.voxel)
    placed, pairs = np.asarray(result.placed), np.asarray(result.pairs)
    poses, matrices = jax.device_get((result.transforms, result.transforms.homogeneous()))
    transforms = {i: jax.tree.map(operator.itemgetter(i), poses) for i in np.flatnonzero(placed)}

    summary = [entry("placed", f"{len(transforms)} of {len(files)} files, by {len(pairs)} pairs")]
    for index in transforms:
        summary += [entry("file", files[index]), *matrix_lines(matrices[index])]
    for index in np.flatnonzero(~placed):
        summary.append(entry("left out", files[index]))
        warn(files[index], "left out, as no pose of it on the placed files can be trusted")
    fields = {
        "files": files,
        "placed": placed,
        "matrices": [matrices[i] if placed[i] else None for i in range(len(files))],
        "pairs": pairs,
    }

    def write(path: str) -> None:
        write_cloud(path, joined([moved(clouds[i], pose) for i, pose in transforms.items()]))

    def draw(figure: "Figure") -> None:
        figure.set_size_inches(9, 8)
        scans = [moved_points(points[i], pose) for i, pose in transforms.items()]
        ax = figure.add_subplot(**projection(points[0]))
        plot.scans(scans, labels=[files[i] for i in transforms], ax=ax)

    if len(transforms) < 2:
        return Outcome(result, fields, summary, failed=True)
    return Outcome(result, fields, summary, write, draw)
