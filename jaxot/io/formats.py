"""Tell a file's format by its first bytes, so that no other program's file is taken for a table."""

import re

from jaxot.io.files import PathLike, suffix

_HEAD_BYTES = 2**16
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")  # No text has these.
_NOTES = r"(?:\s*#.*\n)*+\s*"
_LINE = r"(?:.*\n)*?[ \t]*"
_OBJ_LINE = r"[ \t]*(?:(?:v[tnp]?|[fglops]|mtllib|usemtl)(?:[ \t].*)?|#.*|)\n"

# These starts are proof, whatever the file is called.
_CERTAIN = {
    "NPY": "\x93NUMPY",
    "PLY": r"ply\s+(?:format|comment)",
    "PCD": rf"# \.PCD|{_NOTES}(?:VERSION [\d.]+\s+FIELDS|FIELDS .*\s+SIZE)",
    "OFF": rf"{_NOTES}(?:ST)?C?N?OFF[\s\d]",
    "Matrix Market": r"(?i)\s*%%MatrixMarket",
    "VTK": r"(?i)#\W*vtk\W+DataFile",
}
_SUFFIXES = {f".{name.lower()}": name for name in ("NPY", "PLY", "PCD", "OFF", "OBJ", "STL", "VTK")}
_SUFFIXES |= {".mtx": "Matrix Market", ".node": "TetGen", ".ptx": "Leica PTX", ".swc": "SWC"}
_LIKELY = {
    "OBJ": rf"(?={_LINE}v[ \t]+[-+.\d])(?:{_OBJ_LINE})++.*\Z|{_LINE}v .*\n{_LINE}f(?: +\d+/\S*)+",
    "STL": r"(?i)\s*solid.*\s+facet\s",
    "ESRI grid": r"(?i)\s*n(?:cols|rows)\s+\d+\s+n(?:cols|rows)\s",
}
# Text that is not read. Some of it holds a table, which a choice of columns can reach.
FOREIGN_TEXT = {
    "Abaqus or LS-DYNA": rf"(?i){_LINE}\*node\s*[,\n]",
    "Bundler": r"# Bundle file",
    "DIMACS": rf"{_LINE}p (?:asn|min|max|sp|edge) +\d",
    "DXF": r"\s*(?:999\n.*\n\s*)*0\s+SECTION",
    "GRASS grid": r"north:.*\nsouth:",
    "Gmsh": r"\$(?:MeshFormat|NOD)",
    "JSON": r'\s*(?:\{\s*"|\[\s*[\[{])',
    "LAMMPS": rf"ITEM: |{_LINE}\S+ \S+ xlo xhi",
    "Leica PTX": r"(?:\d+ *\n){2}(?:(?:\S+ +){2}\S+ *\n){4}(?:\S+ +){3}\S+ *\n",
    "MDL molfile": r"(?:.*\n){3}.* V[23]000",
    "Medit": rf"{_NOTES}MeshVersionFormatted",
    "Mol2": rf"{_NOTES}@<TRIPOS>",
    "Nastran": rf"{_LINE}(?:BEGIN BULK|GRID\*? {{3,}}\d)",
    "PDB or mmCIF": rf"{_LINE}(?:ATOM  |HETATM) *\d+ +[A-Z]|{_LINE}_atom_site",
    "STEP": r"ISO-10303",
    "SWC": rf"{_NOTES}1 +\d(?: +\S+){{4}} +-1 *\n2 +\d(?: +\S+){{4}} +1 *\n",
    "Surfer grid": r"DSAA\s",
    "TSPLIB": rf"{_LINE}(?:NODE_COORD|EDGE_WEIGHT)_SECTION",
    "Tecplot": rf"{_LINE}ZONE\b(?=.*\b[INE] *=)(?![\s\S]{{0,300}}= *POINT)",
    "VRML or Inventor": r"#(?:VRML|Inventor|X3D)",
    "VisualSFM": r"NVM_V3",
    "XML": r"\s*<(?:\?xml|!DOCTYPE|VTKFile|html)",
    "g2o": r"VERTEX_(?:SE[23]|XY)",
}
_BINARY: dict[str, bytes | tuple[bytes, ...]] = {
    "LAS": b"LASF",
    "E57": b"ASTM-E57",
    "ZIP (such as Excel or NPZ)": b"PK\3\4",
    "Excel 97": b"\xd0\xcf\x11\xe0",
    "HDF5": b"\x89HDF",
    "MATLAB": (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"),
    "NetCDF": (b"CDF\1", b"CDF\2"),
    "Parquet": b"PAR1\x15",
    "SQLite or GeoPackage": b"SQLite format 3\0",
    "shapefile": b"\0\0\x27\x0a",
    "glTF": b"glTF\2",
    "PNG": b"\x89PNG",
    "TIFF": (b"II*\0", b"MM\0*"),
    "bzip2": b"BZh9",
    "XZ": b"\xfd7zXZ",
    "Zstandard": b"\x28\xb5\x2f\xfd",
}


def identify(content: bytes, path: PathLike) -> str | None:
    """The name of the format, or None for what can only be a table."""
    for name, start in _BINARY.items():
        if content.startswith(start):
            return name
    # Keywords are ASCII, so without the padding and marks of Unicode they match in any encoding.
    head = content[:_HEAD_BYTES].translate(None, b"\0\xbb\xbf\xef\xfe\xff")
    head = re.sub(rb"\r\n?", b"\n", head) + b"\n" * (len(content) <= _HEAD_BYTES)
    return (
        _first_match(_CERTAIN, head)
        or _SUFFIXES.get(suffix(path))
        or ("KITTI" if suffix(path) == ".bin" and _CONTROL.search(content) else None)
        or _first_match(_LIKELY | FOREIGN_TEXT, head)
        or ("TetGen" if _is_node_list(head, len(content)) else None)
    )


def _is_node_list(head: bytes, size: int) -> bool:
    """TetGen's header is four plain numbers: only the numbered rows below tell it from a row."""
    rows = [cells for line in head.split(b"\n")[:-1] if (cells := line.partition(b"#")[0].split())]
    if not rows or not re.fullmatch(rb"\d{1,9} [23] \d{1,3} [01]", b" ".join(rows[0])):
        return False
    count, *widths = map(int, rows.pop(0))
    is_whole = len(rows) == count or size > _HEAD_BYTES
    return is_whole and all(len(row) == 1 + sum(widths) and row[0].isdigit() for row in rows)


def _first_match(patterns: dict[str, str], head: bytes) -> str | None:
    found = (name for name, start in patterns.items() if re.match(start.encode("latin-1"), head))
    return next(found, None)
