"""Matrix files, checked against SciPy's reader and published optima."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.optimize import linear_sum_assignment
from test_io_points import npy, save

from jaxot.costs import Edges
from jaxot.io import FileError, FileWarning, read_matrix, write_matrix
from jaxot.io.writers import MATRIX_SUFFIXES

COSTS = np.array([[4, 1.5, np.inf], [0, -2, 7]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def dense(matrix, fill=0.0):
    if not isinstance(matrix, Edges):
        return matrix
    array = np.full(matrix.shape, fill)
    array[matrix.rows, matrix.cols] = matrix.values
    return array


def test_public_matrix_market_files_agree_with_scipy(data):
    paths = sorted(data.glob("*/*.mtx"))
    assert len(paths) == 12
    for path in paths:
        edges = read_matrix(path)
        ours = scipy.sparse.coo_array((edges.values, (edges.rows, edges.cols)), edges.shape)
        theirs = scipy.io.mmread(path, spmatrix=False)
        assert ours.nnz == theirs.nnz and (ours != theirs).nnz == 0, path


@pytest.mark.parametrize(("name", "optimum"), [("100", 305), ("400", 804), ("p800", 2239)])
def test_or_library_files_have_their_published_optima(data, name, optimum):
    costs = dense(read_matrix(data / f"assignment/assign{name}.txt"), np.inf)
    assert costs[linear_sum_assignment(costs)].sum() == optimum


def test_public_grids(data):
    for path in [*data.glob("dotmark/*/data32_1001.csv"), data / "images/mnist_50.csv"]:
        np.testing.assert_array_equal(read_matrix(path), np.loadtxt(path, delimiter=","))


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("field", [None, "pattern", "integer", "real"])
def test_matrix_market_that_scipy_wrote(tmp_path, symmetry, field):
    array = np.random.default_rng(0).integers(-2, 3, (5, 5)).astype(float)
    array = {"general": array[:3], "symmetric": array + array.T}.get(symmetry, array - array.T)
    stored = scipy.sparse.coo_array(array) if field else array
    scipy.io.mmwrite(path := tmp_path / "a.mtx", stored, field=field, symmetry=symmetry)
    zipped = save(tmp_path, "a.mtx.gz", gzip.compress(path.read_bytes()))
    expected = scipy.sparse.coo_array(scipy.io.mmread(path, spmatrix=False)).toarray()
    for matrix in map(read_matrix, (path, zipped)):
        assert isinstance(matrix, Edges) == bool(field)
        np.testing.assert_array_equal(dense(matrix), expected)


GOOD = {
    "plain.csv": "4,1.5,inf\n0,-2,7\n",
    "blanks.txt": "# costs\n4 1.5 Inf\n\n0 -2 7",
    "german.csv": "\ufeffKosten 2024\r\n;a;b;c\r\nAnna;4;1,5;inf\r\nBo;0;-2;7\r\n;;;\r\n",
    "pandas.csv": ",0,1,2\n0,4,1.5,inf\n1,0,-2,7\n",
    "named.csv": ",a,b,c\n10,4,1.5,inf\n20,0,-2,7\n",
    "years.csv": ",2021,2023,2024\na,4,1.5,inf\nb,0,-2,7\n",
    "notes.csv": "a,b,c,note\n4,1.5,inf,new\n0,-2,7,\n",
    "r.txt": '"a" "b" "c"\n"1" 4 1.5 Inf\n"2" 0 -2 7\n',
    "workers.csv": "worker,t1,t2,t3\n17,4,1.5,inf\n9,0,-2,7\n",
    "keys.csv": "fid,wash,cook,iron\n17,4,1.5,inf\n9,0,-2,7\n",
    "two_keys.csv": ",worker_id,wash,cook,iron\n0,17,4,1.5,inf\n1,9,0,-2,7\n",
    "two_labels.csv": "id,name,wash,cook,iron\n1,Ann,4,1.5,inf\n2,Bo,0,-2,7\n",
    "last_key.csv": "wash,cook,iron,id\n4,1.5,inf,17\n0,-2,7,9\n",
    "corner.csv": "from\\to,30,20,10\n17,4,1.5,inf\n9,0,-2,7\n",
    "numbered.csv": ",101,102,105\n1,4,1.5,inf\n2,0,-2,7\n",
    "grid.asc": "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n4 1.5 inf 0\n-2 7\n",
    "padded_title.csv": "Costs,,\n4,1.5,inf\n0,-2,7\n",
    "array.npy": npy(COSTS.astype(np.float32)),
    "stored_zero.mtx": BANNER + "% note\n2 3 5\n1 1 +4\n1 2 1.5\n2 1 0\n2 2 -2\n2 3 0.7D+01\n",
    "array.mtx": "%%MatrixMarket matrix array real general\n2 3\n4\n0\n1.5\n-2\ninf\n7\n",
}


@pytest.mark.parametrize("name", GOOD)
def test_dialects(tmp_path, name):
    matrix = dense(read_matrix(save(tmp_path, name, GOOD[name])), np.inf)
    assert matrix.dtype == np.float64
    np.testing.assert_array_equal(matrix, COSTS)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("2\n1 2 3\n4\n", [[1, 2], [3, 4]]),
        ("2\ninf 2e1\n3 4\n", [[np.inf, 20], [3, 4]]),
        ("3\n1 2 3\n2 3 1\n3 1 2\n", [[1, 2, 3], [2, 3, 1], [3, 1, 2]]),
        ("2\n1 2 5\n2 1 6\n2 2 7\n", [[0, 5], [6, 7]]),
        ("2\n7\n9\n", [[2], [7], [9]]),
        ("7", [[7]]),
        ("1,1e30\n1000000000000000000,2\n", [[1, 1e30], [1e18, 2]]),
    ],
)
def test_a_lone_size_starts_an_or_library_file(tmp_path, content, expected):
    assert dense(read_matrix(save(tmp_path, "a.txt", content))).tolist() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("1,2\n3\n", "line 2 has 1 values"),
        ("1,2,3\n4,,6\n", "line 2: an empty cell"),
        ("1,x,3\n4,x,6\n", "line 1: 'x' is not a number"),
        ("1,2,$3\n4,5,$6\n", "line 1: '\\$3' is not a number"),
        ("$1,2,3\n$4,5,6\n", "line 1: '\\$1' is not a number"),
        ("x,4\n2,x\n", "line 1: 'x' is not a number"),
        ("x,x,1\n2,3,4\n5,6,7\n", "line 1: 'x' is not a number"),
        ("a,1,2\nb,3,4\nTotal,4,6\n", "line 3 sums up"),
        ("a,b,Sum\n1,2,3\n", "last column sums up"),
        ("row,col,cost\n0,0,1\n", "Matrix Market"),
        ("worker,task,cost\n1,1,4\n1,2,5\n2,1,3\n", "one entry a line"),
        ("worker,task,cost\nann,wash,4\nbo,cook,5\n", "one entry a line"),
        (",worker_id,task_id,cost,hours\n0,7,1,4,2\n1,8,2,5,3\n", "one entry a line"),
        ("Fahrer;Tour;Kosten\nAnn;1;4\nAnn;2;5\nBo;2;3\n", "one entry a line"),
        ("u,v,c\n7,20,4\n7,30,5\n9,20,3\n9,30,1\n", "one entry a line"),
        ("ann wash 4\nann cook 5\nbo cook 3\n", "one entry a line"),
        ("0 0 4\n0 2 5\n1 1 3\n2 0 1\n", "one entry a line"),
        ("2 1 0.5\n1 3 1.5\n3 2 2.5\n1 1 3.5\n", "one entry a line"),
        ("worker,wash,cook\n7,5,6\n3,7,8\n", "may label the rows"),
        ("Lager,K1,K2\n7,5,6\n3,7,8\n", "may label the rows"),
        ("Lager,Ulm,Bonn\n11,5,6\n12,7,8\n14,2,1\n15,9,9\n", "may label the rows"),
        ("Lager,Ulm,Bonn\n410,5,6\n120,7,8\n340,2,1\n", "may label the rows"),
        ("cost,worker,task\n4,1,1\n5,1,2\n", "one entry a line"),
        ("truck,north,south\n101,4,5\n205,6,7\n", "may label the rows"),
        ("0,1,2,3\n1,5,6,7\n2,8,9,4\n3,2,2,1\n", "may number the columns"),
        ("V1 V2\n1 5 6\n2 7 8\n", "may label the rows"),
        ("1,0.5,6.5\n2,7.5,8.5\n3,1.5,2.5\n", "may label the rows"),
        ("0,1,2\n0.5,6.5,1.5\n7.5,8.5,2.5\n", "may number the columns"),
        ("ncols 2\nnrows 1\nNODATA_value -9999\n1 -9999\n", "ESRI grid has cells with no data"),
        ("OFF\n2 0 0\n1 2 3\n4 5 6\n", "OFF format"),
        ("p asn 4 2\nn 1\nn 2\na 1 3 5\na 2 4 6\n", "DIMACS format"),
        ("9007199254740993,1\n1,2\n", "cannot hold 9007199254740993"),
        (npy(np.array([[2**53 + 1]])), "cannot hold 9007199254740993"),
        (npy(np.zeros(3)), "two dimensions"),
        ("4\n1 2 3 4\n5 6", "promises 16 entries but the file holds 6"),
        ("4\n1 1 5\n2 3 6\n", "promises 4 rows but the file holds 2"),
        (BANNER, "sizes"),
        (BANNER + "2 2 99999999999\n1 1 1\n", "promises 99999999999 entries but the file holds 1"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1\n", "promises 1 entries but the file holds 2"),
        (BANNER + "2 2 1\n0 1 1\n", "line 3: '0 1 1' is not an entry of a 2 x 2"),
        (BANNER + "2 2 1\n1 1 2.5x\n", "line 3: '2.5x' is not a number"),
        (BANNER + "2 2 2\n1 2 1\n1 2 3\n", "row 1, column 2 is given twice"),
        (BANNER + "9999999999 2 1\n1 1 1\n", "past the limit"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "real Matrix Market"),
        (BANNER.replace("general", "symmetric") + "2 3 0\n", "must be square"),
        (BANNER.replace("coordinate", "array") + "99999 99999\n1\n", "promises 9999800001"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "npy",
)
def test_refusals(tmp_path, content, cause):
    with pytest.raises(FileError, match=f"costs.txt: .*{cause}"):
        read_matrix(save(tmp_path, "costs.txt", content))


@pytest.mark.parametrize(
    "content", ["shift,wash,cook\n1,5,6\n2,7,8\n", "shift,1,2\na,5,6\nb,7,8\n"]
)
def test_numbers_that_may_be_labels_are_kept_with_a_warning(tmp_path, content):
    with pytest.warns(FileWarning, match="was read as data"):
        assert read_matrix(save(tmp_path, "a.csv", content)).size == 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", ["", "a,b,c\n", "task 1,task 2,task 3\n", "wash,cook,iron\n"])
@pytest.mark.parametrize(
    "rows", ["4,1,3\n2,0,5\n3,2,2\n", "9,2,7\n6,4,3\n", "0,1,1\n1,0,1\n1,1,0\n1,0,0\n0,1,0\n"]
)
def test_small_whole_costs_are_not_taken_for_labels(tmp_path, header, rows):
    expected = np.loadtxt(rows.splitlines(), delimiter=",")
    np.testing.assert_array_equal(read_matrix(save(tmp_path, "a.csv", header + rows)), expected)


@pytest.mark.parametrize("suffix", [*MATRIX_SUFFIXES, ".mtx.gz"])
def test_written_matrices_come_back_exactly(tmp_path, suffix):
    edges = Edges(np.array([0, 1, -1]), np.array([2, 0, 0]), np.array([1 / 3, 2, 9]), (2, 3))
    for matrix, expected in ((COSTS / 3, COSTS / 3), (edges, [[0, 0, 1 / 3], [2, 0, 0]])):
        write_matrix(path := tmp_path / f"a{suffix}", matrix)
        np.testing.assert_array_equal(dense(read_matrix(path)), expected)
