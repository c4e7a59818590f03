"""Other programs' formats are read or refused by name, under any extension."""

import numpy as np
import pytest
from test_io_points import OBJ, PCD, PLY, POINTS, ROWS, STL, save

from jaxot.io import FileError, read_matrix, read_points

VTK = "# vtk DataFile Version 3.0\nscan 1\nASCII\nDATASET POLYDATA\nPOINTS 4 float\n"
WRAPPED = VTK + ROWS.replace("\n", " ", 2) + "POLYGONS 1 4\n3 0 1 2\n"
NUMBERED = "".join(f"{i} {row}\n" for i, row in enumerate(ROWS.splitlines(), 1))
READ = {
    "vtk.txt": WRAPPED,
    "binary.vtk": VTK.replace("ASCII", "BINARY").encode() + POINTS.astype(">f4").tobytes() + b"\n",
    "obj.txt": "mtllib a.mtl\no part\n" + OBJ + "vn 0 0 1\nvt 0 1\nf 1 2 3\n",
    "comment.obj": "# from C:\\scans\\\n" + OBJ.replace("\nv 0", " # tip \\\nv 0"),
    "folder.obj": "mtllib C:\\scans\\\n" + OBJ,
    "stl.txt": STL,
    "off.txt": "# a note\nOFF\n4 1 0\n" + ROWS + "3 0 1 2\n",
    "pcd.txt": "# a note\n" + PCD + ROWS,
    "ply.txt": PLY + ROWS,
    "mesh.node": "4 3 1 1\n" + NUMBERED.replace("\n", " 0.5 1\n") + "# made by tetgen\n",
    "node.txt": "# nodes\n4  3  0  0\n" + NUMBERED,
}


@pytest.mark.parametrize("name", READ)
def test_formats_are_known_by_their_content(tmp_path, name):
    content = READ[name]
    copies = [content]
    if isinstance(content, str):
        copies += [content.replace("\n", "\r\n").encode(code) for code in ("utf-8-sig", "utf-16")]
    for copy in copies:
        np.testing.assert_array_equal(read_points(save(tmp_path, name, copy)), POINTS)


REFUSED = {
    "ESRI grid": "ncols 3\nnrows 4\nxllcorner 0\nyllcorner 0\ncellsize 1\n" + ROWS,
    "Surfer": "DSAA\n3 4\n0 1\n0 1\n-7 4\n" + ROWS,
    "GRASS": "north: 4\nsouth: 0\neast: 3\nwest: 0\nrows: 4\ncols: 3\n" + ROWS,
    "PTX": "2\n2\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n" + 4 * "0 0 0 1\n" + ROWS.replace("\n", " 0.5\n"),
    "Gmsh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n" + NUMBERED + "$EndNodes\n",
    "Abaqus": "*Heading\n*Node\n" + NUMBERED.replace(" ", ", "),
    "LAMMPS": "ITEM: TIMESTEP\n0\nITEM: ATOMS id x y z\n" + NUMBERED,
    "TSPLIB": "NAME: a\nNODE_COORD_SECTION\n1 37 52\n2 49 49\n",
    "PDB": "ATOM      1  N   MET A   1      27.340  24.430   2.614  1.00  9.67           N\n",
    "Tecplot": 'VARIABLES = "X", "Y", "Z"\nZONE I=4, DATAPACKING=BLOCK\n' + ROWS,
    "SWC": "# neuron\n1 1 0.5 0 0 2.5 -1\n2 3 1.5 0 0 0.5 1\n",
    "DXF": "  0\nSECTION\n  2\nENTITIES\n",
    "XML": '<?xml version="1.0"?>\n<VTKFile>\n' + ROWS,
    "JSON": '{"points": [\n1, 2, 3,\n4, 5, 6]}',
    "Excel": b"PK\3\4\x14\0",
    "HDF5": b"\x89HDF\r\n\x1a\n\0",
    "Matrix Market": "%%matrixmarket matrix coordinate real general\n2 2 1\n1 1 5\n",
}


@pytest.mark.parametrize("name", REFUSED)
def test_other_formats_are_refused_by_name(tmp_path, name):
    path = save(tmp_path, "a.txt", REFUSED[name])
    for read in [read_points] + [read_matrix] * (name not in ("ESRI grid", "Matrix Market")):
        with pytest.raises(FileError, match=f"a.txt: this is in the .*{name}"):
            read(path)


def test_columns_reach_the_table_in_another_format(tmp_path):
    path = save(tmp_path, "a.inp", REFUSED["Abaqus"])
    np.testing.assert_array_equal(read_points(path, columns=[1, 2, 3]), POINTS)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.vtk", WRAPPED.replace("POINTS 4", "POINTS 5"), "promises 15 VTK coordinates"),
        ("a.vtk", READ["binary.vtk"][:-5], "promises 12 VTK coordinates but the file holds 11"),
        ("a.vtk", VTK.replace("POINTS 4 float", "DIMENSIONS 3 4 1") + ROWS, "VTK file has no"),
        ("a.node", "5 3 0 0\n" + NUMBERED, "promises 5 TetGen nodes but the file holds 4"),
    ],
)
def test_a_mesh_without_its_points_is_refused(tmp_path, name, content, cause):
    with pytest.raises(FileError, match=cause):
        read_points(save(tmp_path, name, content))


def test_rows_labelled_like_obj_statements_stay_a_table(tmp_path):
    content = "".join(
        f"{label} {row}\n" for label, row in zip("vwxy", ROWS.splitlines(), strict=True)
    )
    np.testing.assert_array_equal(read_points(save(tmp_path, "a.txt", content)), POINTS)
