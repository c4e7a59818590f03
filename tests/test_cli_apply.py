"""`jaxot apply`, and the saved results that it reads."""

import json
import os
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import trimesh
from releases import FOLDER, stored
from test_cli import jaxot as jaxot
from test_io_whole import TURN, ball, load

from jaxot import Rigid, ThinPlateSpline
from jaxot.cli.outputs import Outcome
from jaxot.cli.poses import transform_fields
from jaxot.io import read_points, write_points

POSE = np.block([[TURN, np.c_[[1, 2, 3]]], [np.zeros(3), 1]])
MERGE = {
    "files": ["a.xyz", "old/b.xyz", "c.xyz"],
    "matrices": [np.eye(4).tolist(), POSE.tolist(), None],
}
CORNER = "1 0 0\n0 2 0\n"


def test_a_mesh_is_moved_by_a_bare_matrix(jaxot):
    (mesh := ball()).export("a.ply")
    np.savetxt("pose.txt", POSE)
    code, _, err = jaxot("apply pose.txt a.ply --out b.stl")
    assert (code, err) == (0, "jaxot: warning: b.stl: written without normals, colours, alpha\n")
    np.testing.assert_allclose(
        load("b.stl").triangles, mesh.apply_transform(POSE).triangles, 0, 1e-6
    )


def test_a_spline_comes_back_from_its_json(jaxot):
    controls, coefficients, points = np.random.default_rng(0).normal(size=(3, 6, 3))
    spline = ThinPlateSpline(Rigid(TURN, POSE[:3, 3]), controls, coefficients, np.array(2.0))
    write_points("a.csv", points)
    saved = Outcome(None, transform_fields(spline), []).as_json()
    assert jaxot("apply fit.json a.csv --out b.csv", fit_json=saved)[::2] == (0, "")
    bending = -np.linalg.norm(points[:, None] - controls, axis=2) / 2 @ coefficients
    np.testing.assert_allclose(
        read_points("b.csv"), trimesh.transform_points(points, POSE) + bending
    )


@pytest.mark.parametrize(("name", "d"), [("pose2.json", 2), ("pose3.json.gz", 3)])
def test_results_of_the_first_release(jaxot, name, d):
    with zipfile.ZipFile(FOLDER / "b63f2d1.zip") as release:
        release.extractall(members=[name, f"moved{d}.ply"])
    write_points("a.ply", stored.CLOUD[:, :d])
    assert jaxot(f"apply {name} a.ply --out b.ply")[::2] == (0, "")
    np.testing.assert_allclose(read_points("b.ply"), read_points(f"moved{d}.ply"), atol=1e-12)


@pytest.mark.parametrize(
    ("fields", "doubt"),
    [
        ({"status": "MAX_STEPS"}, "ended with MAX_STEPS"),
        ({"ambiguous": True}, "marked as ambiguous"),
        ({"status": "CONVERGED", "matrix": np.diag([1, 2, 3, 1]).tolist()}, "--model tps"),
    ],
)
def test_a_doubtful_result_is_applied_with_a_warning(jaxot, fields, doubt):
    saved = json.dumps({"matrix": POSE.tolist()} | fields)
    code, _, err = jaxot("apply fit.json a.xyz --out b.xyz", fit_json=saved, a_xyz=CORNER)
    assert code == 0 and doubt in err and read_points("b.xyz").shape == (2, 3)


@pytest.mark.parametrize("file", ["b.xyz", "a.xyz --as old/b.xyz"])
def test_a_file_takes_its_own_pose_of_a_merge_or_the_one_named(jaxot, file):
    files = {"poses_json": json.dumps(MERGE), "a_xyz": CORNER, "b_xyz": CORNER}
    assert jaxot(f"apply poses.json {file} --out moved.xyz", **files)[0] == 0
    np.testing.assert_allclose(read_points("moved.xyz"), TURN.T[:2] * [[1], [2]] + [1, 2, 3])


@pytest.mark.parametrize(
    ("saved", "rest", "cause"),
    [
        (MERGE, "c.xyz --out old.xyz", "fit.json: c.xyz was left out"),
        (MERGE, "old.xyz --out c.xyz", "a pose for each of a.xyz, .*old.xyz is not one.*--as"),
        ({"cols": [0]}, "c.xyz --out old.xyz", "fit.json: this is not a JSON object with a"),
        ({"matrix": np.eye(3).tolist()}, "c.xyz --out old.xyz", "a pose in 3-D is a dense 4 x 4"),
        ({"matrix": POSE.T.tolist()}, "c.xyz --out old.xyz", "its last row is zeros"),
        ({"matrix": POSE.tolist(), "spline": {}}, "c.xyz --out old.xyz", "a spline has finite"),
        (MERGE, "c.xyz --out c.xyz", "c.xyz: this is an input"),
        (MERGE, "c.xyz --out b.json", "b.json: the name must end in"),
        (MERGE, "c.xyz", "required: --out"),
    ],
)
def test_bad_input_changes_no_file(jaxot, saved, rest, cause):
    files = {"fit_json": json.dumps(saved), "c_xyz": CORNER, "old_xyz": CORNER}
    code, out, err = jaxot(f"apply fit.json {rest}", **files)
    assert (code, out) == (2, "") and re.fullmatch(f"jaxot.*{cause}.*\n", err)
    assert (
        len(os.listdir()) == 3
        and Path("old.xyz").read_text() == Path("c.xyz").read_text() == CORNER
    )
