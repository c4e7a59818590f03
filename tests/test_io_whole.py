"""Moved files keep all that the output's format can hold, as other programs read them."""

import csv
import io
import sys
import warnings

import laspy
import numpy as np
import pypcd4
import pytest
import trimesh
from scipy.spatial.transform import Rotation
from test_io_fuzz import POINT_FILES, damage
from test_io_points import OBJ, PCD, PLY, POINTS, ROWS, npy, save

import jaxot
from jaxot.io import FileError, FileWarning, read_points, write_points
from jaxot.io.moving import joined, moved
from jaxot.io.points import read_cloud
from jaxot.io.writers import CLOUD_SUFFIXES, write_cloud

pytestmark = pytest.mark.filterwarnings("error::jaxot.io.FileWarning", "error::RuntimeWarning")

TURN = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
RIGID = jaxot.Rigid(TURN, np.array([1.0, 2, 3]))
TO_MAP = jaxot.Rigid(TURN, np.array([5e5, 5e6, 100]))
NORMALS = np.array([[0.6, 0.8, 0], [0, 0, 1], [0, -1, 0], [-0.8, 0, 0.6]])
COLOURS = np.array([[255, 0, 7], [0, 128, 0], [9, 9, 200], [1, 2, 3]])


@pytest.fixture
def move(tmp_path):
    """Save a file, and move it to one with this suffix."""

    def call(name, content, suffix, transform=RIGID):
        cloud = read_cloud(save(tmp_path, name, content))
        write_cloud(out := tmp_path / f"moved{suffix}", moved(cloud, transform))
        return out

    return call


def at(points, transform=RIGID):
    return points @ transform.matrix.T + transform.translation


def ball():
    mesh = trimesh.creation.icosphere(2)
    colours = np.c_[100 * mesh.vertices + 128, np.full(len(mesh.vertices), 255)].astype(np.uint8)
    return trimesh.Trimesh(
        mesh.vertices, mesh.faces, vertex_normals=mesh.vertices, vertex_colors=colours
    )


def load(path):
    return trimesh.load(path, process=False)


def ply_vertices(path):
    return load(path).metadata["_ply_raw"]["vertex"]["data"]


def fields(records, names):
    return np.stack([np.ravel(records[name]) for name in names.split()], axis=1)


def table(*blocks, delimiter=" "):
    rows = zip(*(block.tolist() for block in blocks), strict=True)
    return "".join(delimiter.join(str(v) for part in row for v in part) + "\n" for row in rows)


@pytest.mark.parametrize("suffix", [".ply", ".obj"])
@pytest.mark.parametrize("kind", ["ply", "ascii", "obj"])
def test_a_mesh_keeps_its_faces_and_colours_and_turns_its_normals(move, kind, suffix):
    mesh = ball()
    content = mesh.export(file_type="ply", encoding=kind) if kind == "ascii" else None
    content = content or mesh.export(file_type=kind)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*without alpha$")
        found = load(move("a.obj" if kind == "obj" else "a.ply", content, suffix))
    np.testing.assert_array_equal(found.faces, mesh.faces)
    np.testing.assert_array_equal(found.visual.vertex_colors, mesh.visual.vertex_colors)
    np.testing.assert_allclose(found.vertices, at(mesh.vertices), atol=1e-6)
    np.testing.assert_allclose(found.vertex_normals, mesh.vertices @ TURN.T, atol=1e-6)


@pytest.mark.parametrize("matrix", [3 * TURN, TURN @ np.diag([1, 2, 5]), np.diag([-1.0, 2, 1])])
def test_normals_and_faces_stay_outward_on_an_ellipsoid(move, matrix):
    out = move("a.ply", ball().export(file_type="ply"), ".ply", jaxot.Affine(matrix, np.zeros(3)))
    points, normals = (fields(ply_vertices(out), names) for names in ("x y z", "nx ny nz"))
    gradients = points @ np.linalg.inv(matrix @ matrix.T)
    np.testing.assert_allclose(normals, trimesh.util.unitize(gradients), atol=1e-5)
    assert load(out).volume == pytest.approx(abs(np.linalg.det(matrix)) * ball().volume, 1e-5)


def test_normals_stay_square_to_a_surface_that_a_spline_bends(move):
    rng = np.random.default_rng(0)
    controls, coefficients = 4 * rng.normal(size=(2, 6, 3)) * [[[1]], [[0.1]]]

    def bend(x):
        return at(x) - np.linalg.norm(x[:, None] - controls, axis=2) / 2 @ coefficients

    spline = jaxot.ThinPlateSpline(RIGID, controls, coefficients, np.array(2.0))
    found = np.loadtxt(move("a.xyz", table(POINTS, NORMALS), ".xyz", spline))
    first = np.cross(NORMALS, [1, 2, 3]) * 1e-6
    edges = [bend(POINTS + edge) - bend(POINTS) for edge in (first, np.cross(NORMALS, first))]
    expected = np.cross(*edges)
    np.testing.assert_allclose(found[:, :3], bend(POINTS), atol=1e-12)
    np.testing.assert_allclose(found[:, 3:].T, expected.T / np.hypot.reduce(expected, 1), atol=1e-5)


@pytest.mark.parametrize(("transform", "start"), [(RIGID, b"jaxot"), (TO_MAP, b"solid")])
def test_stl_is_binary_unless_float32_is_too_coarse(move, transform, start):
    mesh = trimesh.creation.box()
    out = move("a.stl", mesh.export(file_type="stl"), ".stl", transform)
    assert out.read_bytes().startswith(start)
    np.testing.assert_allclose(load(out).triangles, at(mesh.triangles, transform), 0, 1e-6)
    stored = trimesh.exchange.stl.load_stl(io.BytesIO(out.read_bytes()))["face_normals"]
    np.testing.assert_allclose(stored, mesh.face_normals @ TURN.T, atol=1e-6)


def test_stl_splits_polygons_and_names_the_points_that_it_cannot_hold(move):
    square = "v 0 0 0\nv 2 0 0\nv 9 9 9\nv 2 2 0\nv 0 2 0\nf 1 2 4 5\n"
    with pytest.warns(FileWarning, match="without 1 points that no face uses"):
        assert load(move("a.obj", square, ".stl")).area == pytest.approx(4)


TEXTURED = (
    f"mtllib a.mtl\n{OBJ}vt 0 1\nvt 0.5 0\nvn 0 0 1\nvn 1 0 0\nusemtl wood\n"
    "f 1/1/1 2/2/1 3/1/1\ng lid\nf -1//2 -2//2 -3//2 -4//2\nl 1 -1\n"
)


def test_obj_keeps_materials_and_what_each_corner_has(move):
    quarter = jaxot.Rigid(np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]), np.zeros(3))
    assert move("a.obj", TEXTURED, ".obj", quarter).read_text().split("\n", 4)[4] == (
        "vt 0.0 1.0\nvt 0.5 0.0\nvn 0.0 0.0 1.0\nvn 0.0 1.0 0.0\nmtllib a.mtl\nusemtl wood\n"
        "f 1/1/1 2/2/1 3/1/1\ng lid\nf 4//2 3//2 2//2 1//2\nl 1 4\n"
    )
    with pytest.warns(FileWarning, match="without the faces' normals, materials, groups, lines$"):
        assert move("a.obj", TEXTURED, ".ply").read_text().endswith("\n4 3 2 1 0 0\n")


PAINTED = "CNOFF\n4 2 0\n" + table(POINTS, NORMALS, COLOURS) + "3 0 1 2 9 8 7\n4 3 2 1 0 0 0 255\n"


def test_off_keeps_normals_and_the_colours_of_vertices_and_faces(move):
    lines = move("a.off", PAINTED, ".off").read_text().splitlines()
    expected = np.c_[at(POINTS), NORMALS @ TURN.T, COLOURS, np.full(4, 255)]
    np.testing.assert_allclose(np.loadtxt(lines[2:6]), expected, atol=1e-12)
    assert lines[:2] + lines[6:] == ["CNOFF", "4 2 0", "3 0 1 2 9 8 7", "4 3 2 1 0 0 0 255"]


ODD_PLY = (
    PLY.replace(
        "end_header",
        "property ushort scalar_Label\nproperty list uchar short seen\ncomment TextureFile a.png\n"
        "element edge 1\nproperty int vertex1\nproperty int vertex2\nend_header",
    )
    + "".join(f"{row} 6000{i} 2 {i} -1\n" for i, row in enumerate(ROWS.splitlines()))
    + "0 3\n"
)


def test_ply_keeps_names_types_lists_and_other_elements(move):
    out = move("a.ply", ODD_PLY, ".ply")
    header, body = out.read_bytes().split(b"end_header\n")
    assert set(ODD_PLY.split("end_header")[0].splitlines()[2:]) < set(header.decode().splitlines())
    records = np.frombuffer(body[:-8], "3<f4,<u2,u1,2<i2")
    np.testing.assert_allclose(records["f0"], at(POINTS), atol=1e-6)
    assert records["f1"].tolist() == [60000, 60001, 60002, 60003]
    assert records["f3"][3].tolist() == [3, -1] and body[-8:] == np.int32([0, 3]).tobytes()
    np.testing.assert_array_equal(read_cloud(out).attributes["seen"].matrix(), records["f3"])


def scan(encoding):
    columns = [*POINTS.T, *NORMALS.T, pypcd4.PointCloud.encode_rgb(COLOURS.astype(np.uint8))]
    names = ("x", "y", "z", "normal_x", "normal_y", "normal_z", "rgb", "ring")
    types = (*[np.float32] * 7, np.uint16)
    cloud = pypcd4.PointCloud.from_points([*columns, np.arange(4)], names, types)
    cloud.save(file := io.BytesIO(), pypcd4.Encoding(encoding))
    return file.getvalue()


@pytest.mark.parametrize("transform", [RIGID, TO_MAP])
@pytest.mark.parametrize("encoding", ["binary", "binary_compressed"])
def test_pcd_keeps_its_fields_and_is_float32_where_that_suffices(move, encoding, transform):
    found = pypcd4.PointCloud.from_path(move("a.pcd", scan(encoding), ".pcd", transform)).pc_data
    vertices = ply_vertices(move("a.pcd", scan(encoding), ".ply", transform))
    for records, normals in ((found, "normal_x normal_y normal_z"), (vertices, "nx ny nz")):
        assert records["x"].dtype == (np.float32 if transform is RIGID else np.float64)
        np.testing.assert_allclose(fields(records, "x y z"), at(POINTS, transform), 0, 1e-6)
        np.testing.assert_allclose(fields(records, normals), NORMALS @ TURN.T, atol=1e-6)
        assert records["ring"].dtype == np.uint16 and records["ring"].tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(found["rgb"].view("u4"), COLOURS @ [2**16, 2**8, 1])
    np.testing.assert_array_equal(fields(vertices, "red green blue"), COLOURS)


def test_rows_with_nan_stay_only_in_a_grid(move):
    grid = (
        PCD.replace("4\nHEIGHT 1\nPOINTS 4", "3\nHEIGHT 2\nPOINTS 6") + 2 * "nan nan nan\n" + ROWS
    )
    found = pypcd4.PointCloud.from_path(move("a.pcd", grid, ".pcd"))
    assert (found.metadata.width, found.metadata.height) == (3, 2)
    np.testing.assert_allclose(found.numpy()[2:], at(POINTS), atol=1e-6)
    with pytest.warns(FileWarning, match="without the grid"):
        np.testing.assert_allclose(np.load(move("a.pcd", grid, ".npy")), at(POINTS), atol=1e-6)


@pytest.mark.parametrize("suffix", [".ply", ".pcd", ".npy"])
def test_float32_points_are_written_so(tmp_path, suffix):
    points = np.random.default_rng(0).normal(size=(500, 3)).astype(np.float32)
    write_points(path := tmp_path / f"a{suffix}", points)
    assert path.stat().st_size < points.nbytes + 200
    np.testing.assert_array_equal(read_points(path), points)


def survey():
    las = laspy.create(point_format=7, file_version="1.4")
    las.header.scales, las.header.offsets = [0.001] * 3, [10, 20, 0]
    las.header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr('LOCAL_CS["yard"]'))
    las.evlrs = laspy.vlrs.vlrlist.VLRList([laspy.VLR("crew", 1, "notes", b"dry")])
    las.add_extra_dims([laspy.ExtraBytesParams(f"Normal{axis}", "f4") for axis in "XYZ"])
    las.x, las.y, las.z = POINTS.T
    las.NormalX, las.NormalY, las.NormalZ = NORMALS.T
    las.red, las.green, las.blue = 256 * COLOURS.T
    las.classification, las.return_number = [2, 2, 6, 40], [1, 2, 1, 3]
    las.gps_time = 4e8 + np.arange(4) / 1e6
    return las


def las_bytes(las, compress=False):
    las.write(file := io.BytesIO(), do_compress=compress)
    return file.getvalue().replace(b"laspy", b"l\xe4spy")


@pytest.mark.parametrize("suffix", [".las", ".laz"])
@pytest.mark.parametrize(
    ("transform", "step"),
    [(RIGID, 1e-3), (TO_MAP, 1e-3), (jaxot.Similarity(TURN / 1000, np.zeros(3)), 1e-6)],
)
def test_las_keeps_its_header_its_dimensions_and_its_precision(move, suffix, transform, step):
    las = survey()
    found = laspy.read(move("a" + suffix, las_bytes(las, suffix == ".laz"), suffix, transform))
    assert found.header.are_points_compressed == (suffix == ".laz")
    assert found.point_format == las.point_format and "yard" in found.vlrs[0].string
    assert found.evlrs[0].record_data == b"dry"
    np.testing.assert_allclose(found.header.scales, step)
    np.testing.assert_allclose(found.xyz, at(POINTS, transform), 0, step / 2)
    np.testing.assert_allclose(found.header.maxs, found.xyz.max(axis=0))
    np.testing.assert_allclose(fields(found, "NormalX NormalY NormalZ"), NORMALS @ TURN.T, 0, 1e-6)
    for name in list(las.point_format.standard_dimension_names)[3:]:
        np.testing.assert_array_equal(found[name], las[name], name)


def test_las_dimensions_survive_a_trip_through_ply(move):
    with pytest.warns(FileWarning, match="without the coordinate system, the low 8 bits of the"):
        ply = move("a.las", las_bytes(las := survey()), ".ply")
    found = laspy.read(move("a.ply", ply.read_bytes(), ".las", TO_MAP))
    np.testing.assert_allclose(found.xyz, at(at(POINTS), TO_MAP), 0, 1e-8)
    np.testing.assert_allclose(fields(found, "red green blue") / 256, COLOURS, atol=1)
    for name in ("classification", "return_number", "gps_time"):
        np.testing.assert_array_equal(found[name], las[name])


@pytest.mark.parametrize("name", ["simple.las", "simple.laz"])
def test_public_las(data, name):
    points = read_points(data / "las" / name)
    assert len(points) == 1065
    np.testing.assert_allclose(points.mean(0), [637296.7352, 851249.5385, 434.0978], 0, 1e-4)


def test_las_names_a_cut_file_and_a_missing_extra(tmp_path, monkeypatch):
    (las := survey()).evlrs.clear()
    with pytest.raises(FileError, match="promises 4 points but the file holds 3"):
        read_points(save(tmp_path, "a.las", las_bytes(las)[:-1]))
    with pytest.raises(FileError, match="cut short"):
        read_points(path := save(tmp_path, "a.laz", las_bytes(las, compress=True)[:-40]))
    monkeypatch.setitem(sys.modules, "laspy", None)
    for call in (lambda: read_points(path), lambda: write_points(path, POINTS)):
        with pytest.raises(ImportError, match=r"jaxot\[cli\]"):
            call()


def test_kitti(move, tmp_path):
    sweep = np.c_[POINTS, [0, 0.25, 0.5, 0.99]].astype("<f4")
    found = ply_vertices(move("a.bin", sweep.tobytes(), ".ply"))
    np.testing.assert_allclose(fields(found, "x y z"), at(POINTS), atol=1e-6)
    np.testing.assert_array_equal(found["intensity"], sweep[:, 3], strict=True)
    las = laspy.read(move("a.bin", sweep.tobytes(), ".las"))
    np.testing.assert_array_equal(las.extra_intensity, sweep[:, 3])
    np.testing.assert_array_equal(read_points(save(tmp_path, "text.bin", ROWS)), POINTS)
    for content in (sweep.tobytes()[:-4], np.c_[sweep, sweep[:, 3]].tobytes()):
        with pytest.raises(FileError, match="KITTI"):
            read_points(save(tmp_path, "a.bin", content))


LABELLED = (
    "Id;X;Y;Z;Nx;Ny;Nz;Time (ns);Note;Weight\n-;m;m;m;-;-;-;ns;-;kg\n"
    '007;1;0;0;1;0;0;1700000000000000001;"left, upper";0,5\n008;0;1,5;0;0;1;0;2;;2\n'
)


def test_a_table_keeps_its_other_columns_as_they_are_written(move):
    with open(move("a.csv", LABELLED, ".csv")) as file:
        header, *rows = csv.reader(file)
    assert header == ["x", "y", "z", "Id", "Nx", "Ny", "Nz", "Time (ns)", "Note", "Weight"]
    assert [row[3:4] + row[7:] for row in rows] == [
        ["007", "1700000000000000001", "left, upper", "0.5"],
        ["008", "2", "", "2.0"],
    ]
    np.testing.assert_allclose(np.float64([row[4:7] for row in rows]), TURN.T[:2], atol=1e-7)
    with pytest.warns(FileWarning, match=r"without Id, Time \(ns\), Note$"):
        assert ply_vertices(move("a.csv", LABELLED, ".ply"))["Weight"].tolist() == [0.5, 2]


@pytest.mark.parametrize("suffix", [".txt", ".tsv", ".xyz"])
def test_labels_with_blanks_or_no_text_stay_in_their_column(move, suffix):
    content = 'x,y,z,note,w\n1,2,3,"a\tb",4\n5,6,7,,8\n0,1,0,"6"" pipe",9\n'
    found = read_cloud(move("a.csv", content, suffix)).attributes
    assert found["w"].tolist() == [4, 8, 9] and found["note"][1:].tolist() == ["", '6" pipe']


def test_a_long_table_keeps_every_digit_of_its_labels(move):
    content = "x,y,z,t\n" + "".join(f"0.5,{i},2,{2**60 + i}\n" for i in range(9000))
    found = np.loadtxt(move("a.csv", content, ".txt"), np.int64, usecols=3)
    np.testing.assert_array_equal(found, 2**60 + np.arange(9000))


VTK = "# vtk DataFile Version 3.0\nscan\n{}\nDATASET POLYDATA\nPOINTS 4 float\n"
VTK_PARTS = {
    "POLYGONS 1 4\n": np.array([[3, 0, 1, 3]], ">i4"),
    "POINT_DATA 4\nNORMALS n double\n": NORMALS.astype(">f8"),
    "FIELD data 1\nRGB 3 4 unsigned_char\n": COLOURS.astype("u1"),
}
WITH_NORMALS_AND_COLOURS = {
    "a.xyz": table(POINTS, NORMALS, COLOURS),
    "a.txt": table(POINTS, COLOURS, NORMALS),
    "a.csv": "//X,Y,Z,R,G,B,Nx,Ny,Nz\n" + table(POINTS, COLOURS, NORMALS, delimiter=","),
    "a.npy": npy(
        np.rec.fromarrays(
            [*POINTS.T, NORMALS, COLOURS],
            [*((axis, "f8") for axis in "xyz"), ("normals", "3f8"), ("color", "3u1")],
        )
    ),
    "a.vtk": VTK.format("ASCII") + ROWS + "".join(k + table(v) for k, v in VTK_PARTS.items()),
    "b.vtk": VTK.format("BINARY").encode()
    + POINTS.astype(">f4").tobytes()
    + b"".join(f"\n{heading}".encode() + part.tobytes() for heading, part in VTK_PARTS.items()),
}


@pytest.mark.parametrize("name", WITH_NORMALS_AND_COLOURS)
def test_normals_and_colours_are_known_by_name_or_by_value(move, name):
    out = move(name, WITH_NORMALS_AND_COLOURS[name], ".ply")
    np.testing.assert_allclose(fields(ply_vertices(out), "nx ny nz"), NORMALS @ TURN.T, atol=1e-12)
    np.testing.assert_array_equal(fields(ply_vertices(out), "red green blue"), COLOURS)
    assert not name.endswith(".vtk") or load(out).faces.tolist() == [[0, 1, 3]]


def test_pts_keeps_intensity_and_colours(move):
    content = "4\n" + table(POINTS, -COLOURS[:, :1], COLOURS)
    found = np.loadtxt(move("a.pts", content, ".pts"), skiprows=1)
    np.testing.assert_allclose(found, np.c_[at(POINTS), -COLOURS[:, 0], COLOURS])


@pytest.mark.parametrize(
    ("suffix", "lost"),
    [
        (".npy", "normals, colours, faces"),
        (".pts", "normals, faces"),
        (".pcd", "faces"),
        (".obj", "the faces' colours"),
        (".stl", "normals, colours, the faces' colours"),
    ],
)
def test_a_warning_names_what_is_dropped(move, suffix, lost):
    with pytest.warns(FileWarning, match=f"moved{suffix}: written without {lost}$"):
        move("a.off", PAINTED, suffix)


def test_joining_keeps_what_all_files_have(tmp_path):
    mesh, out = ball(), tmp_path / "joined.ply"
    contents = {"a.ply": mesh.export(file_type="ply"), "b.obj": mesh.export(file_type="obj")}
    clouds = [read_cloud(save(tmp_path, *file)) for file in contents.items()]
    with pytest.warns(FileWarning, match="without alpha$"):
        write_cloud(out, joined([clouds[0], moved(clouds[1], RIGID)]))
    found = load(out)
    np.testing.assert_allclose(found.triangles, [*mesh.triangles, *at(mesh.triangles)], atol=1e-6)
    np.testing.assert_array_equal(found.visual.vertex_colors, 2 * [*mesh.visual.vertex_colors])
    bare = read_cloud(save(tmp_path, "c.xyz", table(POINTS, NORMALS)))
    with pytest.warns(FileWarning, match="without colours, alpha, faces$"):
        write_cloud(out, joined([clouds[0], bare]))
    np.testing.assert_allclose(fields(ply_vertices(out), "nx ny nz")[-4:], NORMALS)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.off", PAINTED.replace("3 0 1 2", "3 0 1 4"), "uses vertex 4 but the file holds 4"),
        ("a.off", PAINTED.replace("3 0 1 2 9 8 7", "3 0 1"), "line 7: '3 0 1' has too few"),
        ("a.obj", OBJ + "f 1//1 2//1 3//1\n", "uses vn 1 but the file holds 0"),
        ("a.obj", OBJ + "f 1 2 -5\n", "line 5: '-5' is not a corner"),
    ],
)
def test_damaged_faces_matter_only_if_they_are_to_be_written(tmp_path, name, content, cause):
    np.testing.assert_array_equal(read_points(path := save(tmp_path, name, content)), POINTS)
    with pytest.raises(FileError, match=cause):
        read_cloud(path)


def test_damaged_files_are_written_or_refused(tmp_path, trials=600, seed=0):
    warnings.simplefilter("ignore")
    samples = POINT_FILES | WITH_NORMALS_AND_COLOURS | {"a.las": las_bytes(survey())}
    samples |= {"a.obj": TEXTURED, "a.off": PAINTED, "a.ply": ODD_PLY, "a.pcd": scan("binary")}
    rng, names, refused = np.random.default_rng(seed), list(samples), 0
    for trial in range(trials):
        name = names[trial % len(names)]
        try:
            cloud = read_cloud(save(tmp_path, name, damage(samples[name], rng)))
            mirror = jaxot.Affine(-np.eye(d := cloud.points.shape[1]), np.ones(d))
            write_cloud(tmp_path / f"moved{rng.choice(CLOUD_SUFFIXES)}", moved(cloud, mirror))
        except FileError as error:
            refused += 1
            assert "\n" not in str(error)
    assert trials / 10 < refused < trials * 0.95
