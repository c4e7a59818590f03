"""Damaged files give a result or one line of our own, never a traceback."""

import traceback

import numpy as np
import pytest
import test_io_formats
import test_io_matrices
import test_io_points
import test_io_tables
import trimesh
from test_io_points import POINTS, compressed_pcd, save

from jaxot.io import FileError, read_matrix, read_points

PIECES = [
    *(bytes([byte]) for byte in b'\n\r\t ,;"#-.0e\\\0\xff'),
    b"9" * 12,
    b"9" * 30,
    b"nan",
    b"",
]
POINT_FILES = {
    **test_io_points.GOOD,
    **test_io_formats.READ,
    **{f"{name}.txt": content for name, content in test_io_tables.DIALECTS.items()},
    "packed.pcd": compressed_pcd(np.tile(POINTS, (9, 1))),
    "box.ply": trimesh.creation.box().export(file_type="ply"),
    "box.stl": trimesh.creation.box().export(file_type="stl"),
}
MATRIX_FILES = {
    **test_io_matrices.GOOD,
    "wrapped.txt": "3\n1 2 3 4\n5 6 7 8\n9\n",
    "listed.txt": "2\n1 2 5\n2 1 6\n2 2 7\n",
    "pattern.mtx": "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 3\n",
    "skew.mtx": "%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n2\n3\n",
}


def damage(content, rng):
    content = content.encode() if isinstance(content, str) else content
    for _ in range(rng.integers(1, 4)):
        start, other = rng.integers(len(content) + 1, size=2)
        pieces = [PIECES[rng.integers(len(PIECES))], rng.bytes(1), content[other:][:9]]
        end = start + rng.choice([0, 1, 1, 1, 2, 8, len(content)])
        content = content[:start] + pieces[rng.integers(3)] + content[end:]
    return content


@pytest.mark.filterwarnings("ignore::jaxot.io.FileWarning", "ignore:Reading `.npy`")
@pytest.mark.parametrize(
    ("read", "samples"), [(read_points, POINT_FILES), (read_matrix, MATRIX_FILES)]
)
def test_damaged_files(tmp_path, read, samples, trials=1200, seed=0):
    rng, names, refused = np.random.default_rng(seed), list(samples), 0
    for trial in range(trials):
        name = names[trial % len(names)]
        content = damage(samples[name], rng)
        try:
            result = read(save(tmp_path, name, content))
        except FileError as error:
            refused += 1
            assert name in str(error) and "\n" not in str(error), content
            # A ValueError that escaped from NumPy would name the file, but not the cause.
            origin = traceback.extract_tb(error.__cause__.__traceback__)[-1]
            assert "jaxot" in origin.filename and origin.line.startswith("raise"), (error, content)
        else:
            assert len(result.shape) == 2, content
            assert read is read_matrix or (result.size and np.isfinite(result).all()), content
    assert trials / 10 < refused < trials * 0.95
