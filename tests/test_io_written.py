"""What jaxot writes, and what its first release wrote, is read back whole."""

import numpy as np
import pypcd4
import pytest
import trimesh
from test_io_points import save

from jaxot.io import FileWarning, read_matrix, read_points, write_points
from jaxot.io.writers import POINT_SUFFIXES

pytestmark = pytest.mark.filterwarnings("error")

DIMENSIONS = {".ply": (2, 3), ".pcd": (2, 3), ".obj": (3,), ".off": (3,)}
FLAT = np.array([[0.5, -1.25], [4, 0.1], [0, 2]])


@pytest.mark.parametrize("suffix", POINT_SUFFIXES)
def test_every_dimension_comes_back(tmp_path, suffix):
    rng = np.random.default_rng(0)
    for d in DIMENSIONS.get(suffix, (1, 2, 3, 4, 6, 20)):
        numbered = np.c_[np.arange(9), rng.normal(size=(9, d - 1))]
        for points in (numbered, rng.uniform(size=(1, d)), np.eye(5, d)[::-1], np.zeros((2, d))):
            write_points(path := tmp_path / f"a{suffix}", points)
            np.testing.assert_array_equal(read_points(path), points, strict=True)


@pytest.mark.parametrize(
    ("suffix", "read"),
    [
        (".ply", lambda path: trimesh.load(path, process=False).vertices),
        (".pcd", lambda path: pypcd4.PointCloud.from_path(path).numpy()),
        (".xyz", np.loadtxt),
        (".pts", lambda path: np.loadtxt(path, skiprows=1)),
    ],
)
def test_other_readers_find_flat_points_at_z_zero(tmp_path, suffix, read):
    write_points(path := tmp_path / f"a{suffix}", FLAT)
    np.testing.assert_array_equal(read(path), np.c_[FLAT, np.zeros(3)])


def test_flat_points_that_were_lifted_keep_their_z(tmp_path):
    write_points(path := tmp_path / "a.pcd", FLAT)
    path.write_text(path.read_text().replace(" 0.0\n", " 7.0\n"))
    np.testing.assert_array_equal(read_points(path), np.c_[FLAT, [7, 7, 7]])


RELEASED_FLAT = {
    "a.ply": b"ply\nformat binary_little_endian 1.0\nelement vertex 3\nproperty double x\n"
    b"property double y\nend_header\n" + FLAT.astype("<f8").tobytes(),
    "a.pcd": "VERSION 0.7\nFIELDS x y\nSIZE 8 8\nTYPE F F\nCOUNT 1 1\nWIDTH 3\nHEIGHT 1\n"
    "VIEWPOINT 0 0 0 1 0 0 0\nPOINTS 3\nDATA ascii\n0.5 -1.25\n4.0 0.1\n0.0 2.0\n",
    "a.pts": "3\n0.5 -1.25\n4.0 0.1\n0.0 2.0\n",
    "a.xyz": "0.5 -1.25\n4.0 0.1\n0.0 2.0\n",
}
RELEASED_SIX = "0.5,-1.25,3.0,2.5,-0.1,1e-07\n4.0,0.0,0.0,-3.5,1.5,2.0\n"


@pytest.mark.parametrize("name", RELEASED_FLAT)
def test_flat_points_of_the_first_release(tmp_path, name):
    np.testing.assert_array_equal(read_points(save(tmp_path, name, RELEASED_FLAT[name])), FLAT)


@pytest.mark.parametrize(
    ("name", "count", "delimiter"),
    [("a.csv", "", ","), ("a.tsv", "", "\t"), ("a.txt", "", " "), ("a.pts", "2\n", " ")],
)
def test_six_dimensions_of_the_first_release(tmp_path, name, count, delimiter):
    path = save(tmp_path, name, count + RELEASED_SIX.replace(",", delimiter))
    with pytest.warns(FileWarning, match="read 6-D points"):
        points = read_points(path)
    np.testing.assert_array_equal(points, np.loadtxt(RELEASED_SIX.split(), delimiter=","))


def test_one_dimension_of_the_first_release(tmp_path):
    assert read_points(save(tmp_path, "a.pts", "2\n0.5\n4.0\n")).tolist() == [[0.5], [4]]
    assert read_points(save(tmp_path, "a.txt", "4.0\n")).tolist() == [[4]]


@pytest.mark.parametrize("header", ["row,col", "source,target"])
def test_pairs_are_no_labels(tmp_path, header):
    path = save(tmp_path, "a.csv", f"{header}\n0,2\n1,0\n2,1\n")
    assert read_matrix(path).tolist() == read_points(path).tolist() == [[0, 2], [1, 0], [2, 1]]


def test_a_written_matrix_is_no_list_of_entries(tmp_path):
    path = save(tmp_path, "a.csv", "0.0,0.0,0.5\n0.0,1.0,1.5\n1.0,0.0,2.5\n1.0,1.0,3.5\n")
    np.testing.assert_array_equal(read_matrix(path), np.loadtxt(path, delimiter=","))
