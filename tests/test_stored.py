"""Files, poses and pickles that a release wrote still hold what was put into them."""

import contextlib
import json
import pickle
import warnings
import zipfile

import jax
import numpy as np
import pytest
from releases import FOLDER, RELEASES, stored
from scipy.interpolate import RBFInterpolator

import jaxot
from jaxot.cli import commands, main
from jaxot.io import FileWarning, read_matrix, read_points

pytestmark = pytest.mark.filterwarnings("error::jaxot.io.FileWarning")


@pytest.fixture(scope="module", params=RELEASES)
def folder(request, tmp_path_factory):
    with zipfile.ZipFile(FOLDER / f"{request.param}.zip") as archive:
        archive.extractall(path := tmp_path_factory.mktemp("stored"))
    return path


@pytest.mark.parametrize("name", [name for name, d in stored.POINT_FILES.items() if d <= 3])
def test_points(folder, name):
    expected = stored.POINTS[:, : stored.POINT_FILES[name]]
    np.testing.assert_array_equal(read_points(folder / name), expected, strict=True)


@pytest.mark.parametrize("name", [name for name, d in stored.POINT_FILES.items() if d > 3])
def test_points_past_three_dimensions(folder, name):
    expected = stored.POINTS[:, : stored.POINT_FILES[name]]
    np.testing.assert_array_equal(read_points(folder / name, columns="all"), expected, strict=True)
    if name not in ("points4.xyz", "points4.pts"):  # There a fourth column may be an intensity.
        with warnings.catch_warnings(action="ignore", category=FileWarning):
            np.testing.assert_array_equal(read_points(folder / name), expected)


@pytest.mark.parametrize("kind", stored.MATRIX_KINDS)
def test_matrices(folder, kind):
    dense, edges, balanced = (
        read_matrix(folder / f"{name}.{kind}") for name in ("dense", "edges", "balanced")
    )
    np.testing.assert_array_equal(dense, stored.MATRIX, strict=True)
    np.testing.assert_array_equal(edges.todense() if "mtx" in kind else edges, stored.MATRIX)
    np.testing.assert_allclose(balanced, stored.BALANCED, rtol=1e-7)


@pytest.mark.parametrize("kind", stored.PAIR_KINDS)
@pytest.mark.parametrize("command", ["assign", "match"])
def test_pairs(folder, command, kind):
    path = folder / f"{command}.{kind}"
    if kind == "json":
        assert json.loads(path.read_text())["cols"] == stored.COLS
    elif kind == "npy":
        assert np.load(path).tolist() == stored.COLS
    else:
        pairs = [[row, col] for row, col in enumerate(stored.COLS) if col >= 0]
        assert read_matrix(path).tolist() == read_points(path).tolist() == pairs


@pytest.mark.parametrize("kind", ["json", "json.gz", *stored.MATRIX_KINDS])
@pytest.mark.parametrize("d", [2, 3])
def test_a_pose_starts_the_command(folder, monkeypatch, d, kind):
    class Started(Exception):
        pass

    def register(source, target, init, **options):
        raise Started(source, init)

    monkeypatch.setattr(jaxot, "register", register)
    monkeypatch.setattr(commands, "cached_programs", contextlib.nullcontext)
    monkeypatch.chdir(folder)
    with pytest.raises(Started) as caught:
        main(f"register moved{d}.ply moved{d}.ply --init pose{d}.{kind}".split())
    moved, init = caught.value.args
    np.testing.assert_allclose(init, stored.pose(d), atol=1e-7)
    np.testing.assert_allclose(
        moved, (stored.CLOUD @ stored.TURN.T + stored.SHIFT)[:, :d], atol=1e-7
    )


def unpickled(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("model", stored.LINEAR)
def test_a_pickled_linear_transform(folder, model):
    transform, points = unpickled(folder, model), stored.CLOUD + 1
    assert type(transform) is getattr(jaxot, model.title())
    moved, back = jax.jit(lambda t: (t(points), t.inverse()(t(points))))(transform)
    np.testing.assert_allclose(moved, points @ stored.LINEAR[model].T + stored.SHIFT, atol=1e-9)
    np.testing.assert_allclose(back, points, atol=1e-9)


@pytest.mark.parametrize(("d", "kernel"), [(2, "thin_plate_spline"), (3, "linear")])
def test_a_pickled_spline(folder, d, kernel):
    spline, controls, points = unpickled(folder, f"tps{d}"), *np.split(stored.CLOUD[:, :d], [12])
    assert type(spline) is jaxot.ThinPlateSpline
    expected = RBFInterpolator(controls, stored.bent(controls), kernel=kernel, degree=1)(points)
    np.testing.assert_allclose(jax.jit(lambda t: t(points))(spline), expected, atol=1e-6)


def test_a_pickled_status(folder):
    assert unpickled(folder, "status") is jaxot.Status.INFEASIBLE
