"""Which columns are the coordinates: read rightly, or refused with the columns to pass."""

import re

import numpy as np
import pytest
from test_io_points import save

from jaxot.io import FileError, FileWarning, read_points

pytestmark = pytest.mark.filterwarnings("error")

POINTS = np.array(
    [
        [2040.5, 5012.25, 31.75],
        [2044.25, 5010.5, 30.5],
        [2039.75, 5018.125, 32.25],
        [2051.5, 5003.75, 29.5],
    ]
)
NUMBERS = (101, 102, 105, 230)


def table(header, row, points=POINTS):
    """Rows in which {x}, {y}, {z} are a point, {i} counts from 0 and {n} is a survey's number."""
    values = (
        {"i": i, "n": NUMBERS[i], "x": x, "y": y, "z": z} for i, (x, y, z) in enumerate(points)
    )
    return "".join(f"{line}\n" for line in (header, *map(row.format_map, values)))


FCSV = "# Markups fiducial file version = 5.6\n# columns = id,x,y,z,ow,ox,oy,oz,label"
NAMED = [
    ('"Normals:0","Normals:1","Normals:2","Points:0","Points:1","Points:2"', "0,0,1,{x},{y},{z}"),
    ("Point ID,Disp_X,Disp_Y,Points_0,Points_1,Points_2,Points_Magnitude", "{i},1,2,{x},{y},{z},9"),
    (
        "Structured Coordinates:0,Structured Coordinates:1,Points:0,Points:1,Points:2",
        "{i},0,{x},{y},{z}",
    ),
    ("index,axis-0,axis-1,axis-2", "{i},{x},{y},{z}"),
    ("Point,North,East,Elev", "{n},{y},{x},{z}"),
    ("P,N,E,Z,D", "{n},{y},{x},{z},KERB"),
    ("Pt;E;N;RL;Code", "{n};{x};{y};{z};7"),
    ("Name,Northing (m),Easting (m),Ellipsoidal Height (m)", "CP{i},{y},{x},{z}"),
    ("site,utm_n,utm_e,elev_m", "{n},{y},{x},{z}"),
    ("Punkt;Hochwert;Rechtswert;Höhe", "{n};{y};{x};{z}"),
    ("fid,xcoord,ycoord,zcoord", "{n},{x},{y},{z}"),
    ("OBJECTID,POINT_X,POINT_Y,Z", "{n},{x},{y},{z}"),
    ("id,lat,lon,alt", "{n},{x},{y},{z}"),
    ("time,latitude,longitude,ele", "0.{i},{x},{y},{z}"),
    ("lon,lat,alt", "{x},{y},{z}"),
    ("Northing,Easting,Elevation", "{y},{x},{z}"),
    ("y,x,z", "{y},{x},{z}"),
    ("Latitude,Longitude,Easting,Northing,Height", "52.5,13.4,{x},{y},{z}"),
    ("X,Y,H", "{x},{y},{z}"),
    ("Easting,Northing,Ortho Height", "{x},{y},{z}"),
    ("Easting Northing Ortho Height", "{x} {y} {z}"),
    ("x,y,depth,elevation", "{x},{y},2.5,{z}"),
    ("area,CentroidX,CentroidY,CentroidZ", "7.5,{x},{y},{z}"),
    ("force_x,force_y,force_z,px,py,pz", "1,2,3,{x},{y},{z}"),
    ("# timestamp tx ty tz qx qy qz qw", "0.{i} {x} {y} {z} 0 0 0 1"),
    ("Unnamed: 0,vertex,u,v,w", "{i},{n},{x},{y},{z}"),
    ('"","V1","V2","V3"', '"{n}",{x},{y},{z}'),
    (FCSV, "{i},{x},{y},{z},0,0,0,1,F-{i}"),
    (FCSV, "{i},{x},{y},{z},0,0,0,1,F-{i},2,0"),
    ("#Fields: id z y x", "{n} {z} {y} {x}"),
]


@pytest.mark.parametrize(("header", "row"), NAMED)
def test_a_header_names_the_coordinates(tmp_path, header, row):
    for encoding in ("utf-8", "cp1252", "utf-16"):
        path = save(tmp_path, "a.csv", table(header, row).encode(encoding))
        np.testing.assert_array_equal(read_points(path), POINTS)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("", "{n},{y},{x},{z},KERB", "may number the rows"),
        ("", "{n},{x},{y},{z},KERB", "may number the rows"),
        ("", "{n} {x} {y} {z}", "may number the rows"),
        ("", "{i}.0 {x} {y} {z}", "may number the rows"),
        ("", "{n} {x} {y} {z} 0 0 1", "may number the rows"),
        ("", "{n} 1 {x} {y} {z}", "may number the rows"),
        ("x y z", "{i} {x} {y} {z}", "may number the rows"),
        ("Stn,ett,tva,tre", "{n},{x},{y},{z}", "may number the rows"),
        ("", "170000000{i}.5 {x} {y} {z} 0 0 0 1", "or time them"),
        ("x,y,z", "{i},{x},{y},{z}", "line 1 names 3"),
        ("X,x,y,z", "{n},{x},{y},{z}", "several sets"),
        ("id,Y_North,X_East,Z_Elev", "{n},{y},{x},{z}", "whether 'y_north' is x or y"),
        ("pressure,x1,x2,x3", "1.5,{x},{y},{z}", "whether 'pressure' is a coordinate"),
        ("Easting,Northing,Korkeus", "{x},{y},{z}", "whether 'korkeus' is the height"),
        ("time,a,b,c", "0.{i},{x},{y},{z}", "whether 'time' is a coordinate"),
        ("red,green,blue,a,b,c", "9,0,0,{x},{y},{z}", "whether 'red' is a coordinate"),
        ("x,y,sensor height", "{x},{y},{z}", "whether 'sensor height' is the height"),
        ("E,N,Ortho Height,Ellipsoid Height", "{x},{y},{z},70", "is the height"),
        ("src_x,src_y,src_z,dst_x,dst_y,dst_z", "{x},{y},{z},1,2,3", "several sets"),
    ],
)
def test_a_refusal_offers_the_columns_that_are_right(tmp_path, header, row, cause):
    path = save(tmp_path, "a.csv", table(header, row))
    with pytest.raises(FileError, match=f"{cause}.*--columns") as refusal:
        read_points(path)
    offers = re.findall(r"\b(\d),(\d),(\d)\b", str(refusal.value))
    readings = [read_points(path, columns=[*map(int, offer)]) for offer in offers]
    assert any(np.array_equal(points, POINTS) for points in readings)


@pytest.mark.parametrize(
    "content",
    [
        table("", "{n},{x},{y}"),
        table("", "{n},{x},{y},{z}").replace("105", "CP5"),
        table("a,b,weight", "{x},{y},{z}"),
        table("# z y x", "{z} {y} {x} 0 0 1"),
        table("Point Name Northing Easting Elev", "CP{i} {y} {x} {z}"),
        "101 50 20 3\n102 57 24 3\n105 51 29 4\n",
        "6 0.5 1.5 2.5\n1 1.5 0.5 2.5\n1 2.5 1.5 0.5\n",
        "".join(f"{i + 1} {i * i % 7} {i * i % 11}\n" for i in range(9)),
        "".join(f"{i % 4}.5 {i % 3}.5 {i}\n" for i in range(9)),
    ],
)
def test_other_doubts_are_refused(tmp_path, content):
    with pytest.raises(FileError, match="--columns"):
        read_points(save(tmp_path, "a.csv", content))


@pytest.mark.parametrize(
    ("header", "row", "width", "doubt"),
    [
        ("x,y,korkeus", "{x},{y},{z}", 2, "if 'korkeus' is their height, pass --columns 0,1,2"),
        ("", "CP{i},{x},{y},{z},KERB", 3, "if northing comes first, pass --columns 2,1,3"),
        ("North,East,Up", "{x},{y},{z}", 3, "file's order.*--columns 1,0,2"),
        ("north,east,down", "{x},{y},{z}", 3, "file's order"),
        ("id,N,E", "{n},{x},{y}", 2, "file's order.*--columns 2,1"),
        ("a,b,c,d,e,f", "{x},{y},{z},{y},{z},{x}", 3, "--columns all"),
        ("x,y,z,x,y,z", "{x},{y},{z},1,2,3", 3, "other coordinates"),
    ],
)
def test_a_likely_reading_comes_with_a_warning(tmp_path, header, row, width, doubt):
    with pytest.warns(FileWarning, match=doubt):
        points = read_points(save(tmp_path, "a.csv", table(header, row)))
    np.testing.assert_array_equal(points, POINTS[:, :width])


@pytest.mark.parametrize("rest", ["weight", "width,height", "w,h", "time", "intensity,label"])
def test_attributes_are_no_height(tmp_path, rest):
    content = table(f"x,y,{rest}", "{x},{y}" + ",{z}" * len(rest.split(",")))
    np.testing.assert_array_equal(read_points(save(tmp_path, "a.csv", content)), POINTS[:, :2])


@pytest.mark.parametrize("spelling", ["%g", "%.6f", "%.18e", "%s"])
@pytest.mark.parametrize("shape", ["cloud", "grid", "terrain"])
def test_plain_scans_need_no_header(tmp_path, shape, spelling):
    rng = np.random.default_rng(0)
    grid = np.indices((3, 4, 2)).reshape(3, -1).T
    cloud = rng.normal(size=grid.shape) * 5
    xyz = {"cloud": cloud, "grid": grid, "terrain": np.c_[grid[:, :2], cloud[:, 2]]}[shape]
    normals = cloud / np.linalg.norm(cloud, axis=1, keepdims=True)
    rgb, shares = rng.integers(256, size=grid.shape), rng.uniform(size=grid.shape)
    for extras in (
        [],
        [normals],
        [rgb],
        [shares],
        [rgb[:, 0]],
        [shares[:, 0]],
        [rgb, normals],
        [shares[:, 0], rgb],
    ):
        np.savetxt(path := tmp_path / "a.txt", np.column_stack([xyz, *extras]) * 1.0, spelling)
        np.testing.assert_allclose(read_points(path), xyz, rtol=1e-5, atol=1e-6)


def test_a_column_is_found_by_its_name_as_written(tmp_path):
    path = save(tmp_path, "a.csv", "Länge (m);Höhe (m)\n1\xa0234,5;2\n".encode("cp1252"))
    assert read_points(path, columns=["Höhe (m)", "länge"]).tolist() == [[2, 1234.5]]
