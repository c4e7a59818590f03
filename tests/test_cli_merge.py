"""`jaxot merge`, from files to files. The poses are given, as `register_all` has its own tests."""

import os
from types import SimpleNamespace

import numpy as np
import pytest
from test_cli import is_png
from test_cli import jaxot as jaxot
from test_io_whole import TURN, ball, fields, load, ply_vertices

from jaxot import Rigid, Status

POSE = np.block([[TURN, np.c_[[1, 2, 3]]], [np.zeros(3), 1]])
MERGE = "merge stray.xyz a.ply b.ply"


@pytest.fixture
def answer(jaxot, monkeypatch):
    """Two balls and a stray, with poses that lay the second ball on the first."""
    ball().export("a.ply")
    (turned := ball().apply_transform(np.linalg.inv(POSE))).export("b.ply", vertex_normal=True)
    np.savetxt("stray.xyz", [[0, 1, 2], [np.nan, 0, 0]])
    poses = np.stack([np.eye(4), np.eye(4), POSE])
    result = SimpleNamespace(
        status=Status.CONVERGED,
        steps=4,
        transforms=Rigid(poses[:, :3, :3], poses[:, :3, 3]),
        placed=np.array([False, True, True]),
        pairs=np.array([[2, 1]]),
    )

    def register_all(clouds, *, voxel):
        assert clouds[0].tolist() == [[0, 1, 2]]
        np.testing.assert_allclose(clouds[2], turned.vertices, atol=1e-6)
        result.voxel = voxel
        return result

    monkeypatch.setattr("jaxot.register_all", register_all)
    return result


def test_the_placed_files_are_joined_and_the_others_named(jaxot, answer):
    code, text, err = jaxot(f"{MERGE} --voxel 0.5 --out all.ply --plot all.png")
    assert (code, answer.voxel) == (0, 0.5) and is_png("all.png")
    assert "2 of 3 files" in text and "left out   stray.xyz" in text
    assert "stray.xyz: left out, as" in err and "written without" not in err
    found, mesh = load("all.ply"), ball()
    np.testing.assert_allclose(found.triangles, 2 * [*mesh.triangles], atol=1e-6)
    np.testing.assert_array_equal(found.visual.vertex_colors, 2 * [*mesh.visual.vertex_colors])
    np.testing.assert_allclose(fields(ply_vertices("all.ply"), "nx ny nz"), found.vertices, 0, 1e-6)


def test_the_saved_poses_move_a_file(jaxot, answer):
    _, report, _ = jaxot(f"{MERGE} --json --out poses.json")
    assert report == {
        "status": "CONVERGED",
        "files": MERGE.split()[1:],
        "placed": [False, True, True],
        "matrices": [None, np.eye(4).tolist(), POSE.tolist()],
        "pairs": [[2, 1]],
        "steps": 4,
    }
    assert jaxot("apply poses.json b.ply --out moved.ply")[0] == 0
    np.testing.assert_allclose(load("moved.ply").vertices, ball().vertices, atol=1e-6)


def test_with_no_two_files_placed_nothing_is_joined(jaxot, answer):
    answer.placed[2], answer.pairs = False, answer.pairs[:0]
    code, _, err = jaxot(f"{MERGE} --out all.ply")
    assert code == 1 and "all.ply: not written" in err and not os.path.exists("all.ply")
