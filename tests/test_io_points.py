"""Point files: the mesh and cloud formats, the writers, and the public samples."""

import csv
import gzip
import io
import os
import struct
import sys

import numpy as np
import pypcd4
import pytest
import trimesh

from jaxot.io import FileError, FileWarning, files, read_points, write_points
from jaxot.io.writers import POINT_SUFFIXES

POINTS = np.array([[0.5, -1.25, 3], [4, 0, 0], [0, 2, 0.125], [-7, 0, 1]])
ROWS = "0.5 -1.25 3\n4 0 0\n0 2 0.125\n-7 0 1\n"
XYZ = "property float x\nproperty float y\nproperty float z\n"
FACES = "element face 2\nproperty list uchar int vertex_indices\n"
PLY = f"ply\nformat ascii 1.0\nelement vertex 4\n{XYZ}end_header\n"
MESH_PLY = PLY.replace("end_header", FACES + "end_header")
PCD = "VERSION .5\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH 4\nHEIGHT 1\nPOINTS 4\nDATA ascii\n"
OBJ = "".join(f"v {row}\n" for row in ROWS.splitlines())
STL = (
    "solid s\nfacet normal 0 0 1\nouter loop\nvertex 0.5 -1.25 3\nvertex 4 0 0\nvertex 0 2 0.125\n"
    "endloop\nendfacet\nFACET NORMAL 0 0 1\nOUTER LOOP\nVERTEX 4 -0 0\nVERTEX -7 0 1\n"
    "VERTEX 0 2 0.125\nENDLOOP\nENDFACET\nendsolid s\n"
)
BINARY_PLY = PLY.replace("ascii", "binary_little_endian").encode()
BINARY_PCD = PCD.replace("ascii", "binary").encode()
RECORDS = POINTS.astype("<f4").tobytes()


def save(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def npy(array, **options):
    file = io.BytesIO()
    np.save(file, array, **options)
    return file.getvalue()


def compressed_pcd(points):
    file = io.BytesIO()
    pypcd4.PointCloud.from_xyz_points(points).save(file, pypcd4.Encoding.BINARY_COMPRESSED)
    return file.getvalue()


def test_public_samples_agree_with_their_index(data):
    with open(data / "formats/expected.csv") as index:
        expected = list(csv.DictReader(index))
    assert len(expected) == len(list((data / "formats").glob("*/*")))
    for row in expected:
        points = read_points(data / "formats" / row["file"])
        assert points.dtype == np.float64
        assert points.shape == (int(row["vertices"]) - int(row["nan_rows"]), 3), row["file"]
        mean = [float(row[f"mean_{axis}"]) for axis in "xyz"]
        digits = 1e-8 if row["file"].startswith("stl") else 1e-10  # As printed in the index.
        np.testing.assert_allclose(points.mean(0), mean, digits, 1e-12, err_msg=row["file"])


def test_public_scans_and_landmarks(data):
    scan = np.loadtxt(data / "bunny/bun000.ply", skiprows=24, max_rows=40256)
    np.testing.assert_array_equal(read_points(data / "bunny/bun000.ply"), scan)
    assert read_points(data / "fish/fish_source.txt").shape == (91, 2)
    lung = data / "lung/case_054.csv"
    both = np.loadtxt(lung, delimiter=",", skiprows=1)
    with pytest.warns(FileWarning, match="read x1, y1, z1"):
        np.testing.assert_array_equal(read_points(lung), both[:, :3])
    np.testing.assert_array_equal(read_points(lung, columns=["x2", "y2", "z2"]), both[:, 3:])


GOOD = {
    "plain.ply": PLY + ROWS,
    "mesh.ply": MESH_PLY + ROWS + "3 0 1 2\n4 0 1 2 3\n",
    "windows.PLY": "\ufeff" + (PLY + ROWS).replace("\n", "\r\n"),
    "wide.ply": (PLY + ROWS).encode("utf-16"),
    "comment.ply": PLY.replace("element", "comment café end_header\nelement").encode("latin-1")
    + ROWS.encode(),
    "decimal_comma.ply": PLY + ROWS.replace(".", ","),
    "faces_first.ply": PLY.replace("element", FACES + "element") + "3 0 1 2\n3 1 2 3\n" + ROWS,
    "list_first.ply": PLY.replace(XYZ, "property list uchar int seen\n" + XYZ)
    + "0 0.5 -1.25 3\n2 8 9 4 0 0\n1 5 0 2 0.125\n0 -7 0 1\n",
    "misnamed.txt": PLY + ROWS,
    "zipped.ply.gz": gzip.compress(BINARY_PLY + RECORDS),
    "old.pcd": PCD + ROWS,
    "binary.pcd": BINARY_PCD + RECORDS + bytes(100),
    "unseen.pcd": PCD.replace("POINTS 4", "POINTS 6") + "nan nan nan\n" + ROWS + "1 inf 2\n",
    "histogram.pcd": b"FIELDS h X Y Z\nSIZE 1 8 8 8\nTYPE U F F F\n"
    b"COUNT 2 1 1 1\nWIDTH 2\nHEIGHT 2\nDATA binary\n"
    + b"".join(struct.pack("<2B3d", 7, 8, *point) for point in POINTS),
    "unused_vertex.obj": "# v 9 9 9\nvn 0 0 1\n" + OBJ + "vt 0 1\nf 3//1 2//1 -4//1\n",
    "continued.obj": OBJ.replace("v 4 0 0", "  v\t4 0 \\\n0 1 0 0 # red"),
    "plain.off": "OFF\n# a note\n4 1 0\n" + ROWS + "3 0 1 2\n",
    "joined.off": "COFF4 0 0\n" + ROWS.replace("\n", " 255 0 0 255\n"),
    "text.stl": STL,
    "single.npy": npy(np.asfortranarray(POINTS, ">f4")),
    "fields.npy": npy(np.rec.fromarrays([np.arange(4), *POINTS.T[::-1]], names="id,Z,Y,X")),
}


@pytest.mark.parametrize("name", GOOD)
def test_formats_keep_order_and_values(tmp_path, name):
    points = read_points(save(tmp_path, name, GOOD[name]))
    assert points.dtype == np.float64 and points.flags.writeable
    np.testing.assert_array_equal(points, POINTS)


@pytest.mark.parametrize(("order", "name"), [("<", "little"), (">", "big")])
@pytest.mark.parametrize("lengths", [(3, 3), (3, 4), (4, 3)])
def test_binary_ply_with_lists_before_and_among_the_vertices(tmp_path, order, name, lengths):
    header = (
        f"ply\nformat binary_{name}_endian 1.0\nelement face 2\nproperty list ushort int corners\n"
        "element vertex 4\nproperty double z\nproperty list uchar short seen\nproperty float x\n"
        "property float32 y\nelement extra 1\nproperty int value\nend_header\n"
    )
    body = b"".join(struct.pack(f"{order}H{n}i", n, *range(n)) for n in lengths)
    for (x, y, z), n in zip(POINTS, 2 * lengths, strict=True):
        body += struct.pack(f"{order}dB{n}h2f", z, n, *range(n), x, y)
    content = header.encode() + body + bytes(4)
    np.testing.assert_array_equal(read_points(save(tmp_path, "a.ply", content)), POINTS)
    with pytest.raises(FileError, match="promises 4 vertices but the file holds 3"):
        read_points(save(tmp_path, "a.ply", content[:-5]))


@pytest.mark.parametrize("kind", ["ply", "obj", "off", "stl", "stl_ascii"])
def test_meshes_that_trimesh_wrote(tmp_path, kind):
    mesh = trimesh.creation.icosphere(1)
    points = read_points(save(tmp_path, "ball." + kind[:3], mesh.export(file_type=kind)))
    first_use = mesh.faces.ravel()[np.sort(np.unique(mesh.faces, return_index=True)[1])]
    expected = mesh.vertices[first_use] if "stl" in kind else mesh.vertices
    np.testing.assert_allclose(points, expected, atol=1e-7)


def test_compressed_pcd(tmp_path, monkeypatch):
    points = np.tile(POINTS, (50, 1))
    content = compressed_pcd(points)
    np.testing.assert_array_equal(read_points(save(tmp_path, "a.pcd", content)), points)
    with pytest.raises(FileError, match="bytes of compressed data"):
        read_points(save(tmp_path, "cut.pcd", content[:-3]))
    monkeypatch.setitem(sys.modules, "pypcd4", None)
    with pytest.raises(ImportError, match=r"jaxot\[cli\]"):
        read_points(save(tmp_path, "a.pcd", content))


@pytest.mark.parametrize(("name", "header"), [("a.ply", PLY), ("a.pcd", PCD)])
def test_text_declared_as_float32_keeps_map_coordinates(tmp_path, name, header):
    points = read_points(save(tmp_path, name, header + 4 * "289814.15 4320978.61 170.76\n"))
    assert points[0].tolist() == [289814.15, 4320978.61, 170.76]


THREE_ROWS = ROWS.removesuffix("-7 0 1\n")
BAD = {
    "empty.ply": ("", "empty"),
    "blank.xyz": (" \n\n", "empty"),
    "cut.ply": (PLY + THREE_ROWS, "promises 4 vertices but the file holds 3"),
    "gap.ply": (
        MESH_PLY + THREE_ROWS + 2 * "3 0 1 2\n",
        "promises 4 vertices but the file holds 3",
    ),
    "cut_faces.ply": (MESH_PLY + ROWS + "3 0 1 2\n", "promises 6 lines"),
    "cut_line.ply": (PLY + ROWS[:-3], "line 11 has 2 values, not 3"),
    "surplus.ply": (PLY + ROWS + "1 1 1\n", "promises 4 lines but the file holds 5"),
    "cut_binary.ply": (BINARY_PLY + RECORDS[:-1], "promises 4 vertices but the file holds 3"),
    "boast.ply": (BINARY_PLY.replace(b"x 4", b"x 999999999999") + RECORDS, "999999999999 vert"),
    "negative.ply": (PLY.replace("x 4", "x -4") + ROWS, "not a count"),
    "cut_header.ply": (PLY[:40], "end_header"),
    "other.ply": (ROWS, "not a PLY file"),
    "none.ply": (PLY.replace("x 4", "x 0"), "no points"),
    "no_x.ply": (PLY.replace("float x", "float u") + ROWS, "x and y"),
    "word.ply": (PLY + ROWS.replace("4", "four"), "line 9: 'four' is not a number"),
    "cut.pcd": (PCD + THREE_ROWS, "promises 4 points but the file holds 3"),
    "cut_binary.pcd": (BINARY_PCD + RECORDS[:-1], "promises 4 points but the file holds 3"),
    "unseen.pcd": (PCD + 4 * "nan nan nan\n", "every point holds NaN"),
    "cut.off": ("OFF\n4 0 0\n" + THREE_ROWS, "promises 4 vertices but the file holds 3"),
    "cut.obj": (OBJ + "v 1 2", "line 5 has 2 values"),
    "lost.obj": (OBJ + "f 1 2 5\n", "uses vertex 5 but the file holds 4"),
    "cut.stl": (STL[:-12], "endsolid"),
    "boast.stl": (b"solid".ljust(80) + struct.pack("<I", 9) + bytes(60), "9 triangles .* holds 1"),
    "cut.npy": (npy(POINTS)[:-1], "promises 12 values but the file holds 11"),
    "pickle.npy": (npy(np.array([[{}]]), allow_pickle=True), "object"),
    "complex.npy": (npy(POINTS + 0j), "complex"),
    "volume.npy": (npy(np.zeros((2, 2, 3))), r"\(2, 2, 3\)"),
    "cut.xyz.gz": (gzip.compress(ROWS.encode())[:-9], "gzip"),
    "scan.las": (b"LASF\0\0\1", "promises 227 bytes but the file holds 7"),
    "noise.bin": (b"\x07\x01\0\0\1", "not text"),
    "far.xyz": (ROWS + "1 inf 2\n", "point 5 has an infinite"),
}


@pytest.mark.parametrize("name", BAD)
def test_refusals_name_the_file_and_the_cause(tmp_path, name):
    content, cause = BAD[name]
    with pytest.raises(FileError, match=f"^[^\n]*{name}: [^\n]*{cause}[^\n]*$"):
        read_points(save(tmp_path, name, content))


def test_size_limit_holds_before_and_after_decompression(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    for content in (100 * ROWS, gzip.compress(100 * ROWS.encode())):
        with pytest.raises(FileError, match="larger than the limit"):
            read_points(save(tmp_path, "big.xyz", content))


@pytest.mark.parametrize("suffix", [*POINT_SUFFIXES, ".PLY", ".xyz.gz"])
def test_written_points_come_back_exactly(tmp_path, suffix):
    points = np.random.default_rng(0).normal(size=(30, 3)) + np.array([5e5, 5e6, 0])
    write_points(path := tmp_path / f"a{suffix}", points)
    np.testing.assert_array_equal(read_points(path), points)
    if suffix in (".ply", ".obj", ".off"):
        np.testing.assert_array_equal(trimesh.load(path, process=False).vertices, points)
    if suffix == ".pcd":
        np.testing.assert_array_equal(pypcd4.PointCloud.from_path(path).numpy(), points)


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    path = save(tmp_path, "a.xyz", "old")
    with pytest.raises(FileError, match="cannot hold 2-D"):
        write_points(path.with_suffix(".obj"), POINTS[:, :2])
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match=r"a\.xyz"):
        write_points(path, POINTS)
    assert path.read_text() == "old" and os.listdir(path.parent) == ["a.xyz"]


def test_writing_keeps_links_and_permissions(tmp_path):
    path = save(tmp_path, "a.xyz", "old")
    path.chmod(0o640)
    (link := path.with_name("link.xyz")).symlink_to(path)
    write_points(link, POINTS)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    np.testing.assert_array_equal(read_points(path), POINTS)
