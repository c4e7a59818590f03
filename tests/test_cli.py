"""The command line, from files to output and exit status."""

import contextlib
import json
import os
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from jaxot.cli import clouds, commands, demo, main
from jaxot.cli.arguments import build_parser
from jaxot.cli.interrupt import writing
from jaxot.cli.progress import progress
from jaxot.io import read_matrix, read_points, write_points

FORBIDDEN = "inf,4,1\n2,inf,6\n5,3,inf\n"
SIGNED = np.array([[1, -2, 0], [3, 4, 1], [9, 0, 5]])
BALANCE_SPARSE = "balance m.mtx --abs --method sk --max-steps 40"
OPTIONAL = ("laspy", "matplotlib", "pypcd4", "tqdm", "trimesh")


@pytest.fixture
def jaxot(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, given files by keyword: `a_csv` is a.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "cached_programs", contextlib.nullcontext)

    def call(line, **files):
        for name, content in files.items():
            (tmp_path / name.replace("_", ".")).write_text(content)
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in line and out else out, err

    return call


@pytest.mark.parametrize(
    ("asked", "installed", "chosen"),
    [(None, True, "cpu"), ("tpu,cpu", True, "cpu"), ("cuda", True, "cuda"), (None, False, None)],
)
def test_the_command_does_not_pick_a_tpu(monkeypatch, asked, installed, chosen):
    values = {"jax_platforms": asked}
    config = SimpleNamespace(values=values, update=values.__setitem__)
    monkeypatch.setattr(commands, "jax", SimpleNamespace(config=config))
    monkeypatch.setattr(commands, "find_spec", lambda name: installed and name == "libtpu")
    commands._avoid_tpu()
    assert values["jax_platforms"] == chosen


def write_posed_pair(size, degrees, offset=0.0):
    """Write a.ply and b.csv; return the rotation and the moved points before the shuffle."""
    rng = np.random.default_rng(1)
    source = demo.sea_shell(size, rng) + offset
    turn = Rotation.from_rotvec([0, 0.6 * degrees, 0.8 * degrees], degrees=True)
    moved = turn.apply(source - offset) + offset + [1, 2, 3]
    write_points("a.ply", source)
    write_points("b.csv", rng.permutation(moved))
    return turn.as_matrix(), moved


def matrix_market(matrix):
    entries = "".join(f"{i + 1} {j + 1} {value}\n" for (i, j), value in np.ndenumerate(matrix))
    return "%%MatrixMarket matrix coordinate real general\n3 3 9\n" + entries


def is_png(path):
    with open(path, "rb") as file:
        return file.read(4) == b"\x89PNG"


def test_demo_needs_no_extra(jaxot, monkeypatch):
    for module in OPTIONAL:
        monkeypatch.setitem(sys.modules, module, None)
    code, report, err = jaxot("demo --json")
    assert (code, err) == (0, "")
    assert report["rotation_error_degrees"] < 1e-6 and report["translation_error"] < 1e-6
    assert report["doubts"] == [] and np.all(np.linalg.eigvalsh(report["information"]) > 0)
    assert re.search("verdict +the data support this pose\npose error", jaxot("demo")[1])


def test_register_finds_any_pose_in_map_coordinates(jaxot, monkeypatch):
    def move_unlocked(*arguments, move=clouds.moved):
        assert not writing.locked()  # A spline would compile, and wait for the lock to save that.
        return move(*arguments)

    monkeypatch.setattr(clouds, "moved", move_unlocked)
    # At the size of the demo, one compiled program serves both.
    rotation, moved = write_posed_pair(demo.POINTS, 150, offset=np.array([5e5, 5e6, 100]))
    code, report, err = jaxot("register a.ply b.csv --json --out c.xyz --plot c.png")
    assert (code, report["status"], err) == (0, "CONVERGED", "")
    np.testing.assert_allclose(np.array(report["matrix"])[:3, :3], rotation, atol=1e-7)
    np.testing.assert_allclose(read_points("c.xyz"), moved, rtol=0, atol=1e-6)
    assert report["rmse"] < 1e-6 and report["overlap"] > 0.99 and is_png("c.png")


def test_register_gives_its_doubts_in_words_and_by_name(jaxot):
    write_posed_pair(demo.POINTS, 0)
    write_points("noise.ply", np.random.default_rng(0).uniform(-1, 1, (demo.POINTS, 3)))
    _, text, err = jaxot("register noise.ply b.csv --out fit.json")
    with open("fit.json") as saved:
        report = json.load(saved)
    assert report["ambiguous"] and "no_overlap" in report["doubts"]
    assert re.search("verdict +(ambiguous: the clouds share no surface.*)", text)[1] in err


def test_register_passes_its_distances_on(jaxot, monkeypatch):
    def refuse(source, target, *, max_distance, voxel, **options):
        raise ValueError(f"got {max_distance} and {voxel}")

    monkeypatch.setattr("jaxot.register", refuse)
    line = "register a.xyz a.xyz --max-distance 2 --voxel 0.3"
    assert "got 2.0 and 0.3" in jaxot(line, a_xyz="0 0 1\n")[2]


def test_register_without_partial_reports_the_sum_of_squares(jaxot):
    rotation, _ = write_posed_pair(60, 10)
    noise = np.random.default_rng(2).normal(scale=1e-4, size=(60, 3))
    write_points("b.csv", read_points("b.csv") + noise)
    start = json.dumps({"matrix": np.eye(4).tolist()})
    code, report, _ = jaxot(
        "register a.ply b.csv --no-partial --init pose.json --json", pose_json=start
    )
    pose = np.array(report["matrix"])
    costs = cdist(read_points("a.ply") @ pose[:3, :3].T + pose[:3, 3], read_points("b.csv")) ** 2
    assert code == 0 and report["error"] == pytest.approx(costs[linear_sum_assignment(costs)].sum())
    assert report["error"] < 1.1 * np.sum(noise**2)
    np.testing.assert_allclose(np.array(report["matrix"])[:3, :3], rotation, atol=1e-3)


def test_match_counts_the_rows_of_the_files(jaxot):
    files = {"a_csv": "x,y\n0,0\nnan,1\n5,5\n9,9\n", "b_txt": "nan nan\n5 6\n0 2\n"}
    code, report, err = jaxot("match a.csv b.txt --json --out pairs.csv --plot m.png", **files)
    assert (code, report["cols"], report["total"]) == (0, [2, -1, 1, -1], pytest.approx(5))
    assert "a.csv: left out 1 of 4" in err and is_png("m.png")
    with open("pairs.csv") as pairs:
        assert pairs.read() == "source,target\n0,2\n2,1\n"


def test_match_two_sets_from_one_file(jaxot):
    line = "match a.csv a.csv --columns x1,y1 --target-columns 2,3 --json"
    code, report, _ = jaxot(line, a_csv="x1,y1,x2,y2\n0,0,9,8\n5,5,,\n9,9,0,2\n")
    assert (code, report["cols"], report["total"]) == (0, [2, -1, 0], pytest.approx(5))


def test_assign(jaxot):
    code, report, _ = jaxot("assign f.csv --json --out f.json", f_csv=FORBIDDEN)
    assert (code, report["cols"], report["total"]) == (0, [2, 0, 1], 6)
    with open("f.json") as saved:
        assert json.load(saved) == report
    code, text, _ = jaxot("assign f.csv --out cols.npy")
    assert "total      6\n" in text and np.load("cols.npy").tolist() == [2, 0, 1]

    np.save("gains.npy", gains := np.random.default_rng(0).normal(size=(3, 3)))
    best = linear_sum_assignment(gains, maximize=True)[1]
    assert jaxot("assign gains.npy --maximize --json")[1]["cols"] == best.tolist()


def test_an_infeasible_problem_exits_1_and_keeps_the_old_output(jaxot, tmp_path):
    files = {"c_csv": "3,inf,inf\n8,inf,inf\n1,2,4\n", "old_csv": "kept"}
    code, report, err = jaxot("assign c.csv --json --out old.csv", **files)
    assert (code, report["status"]) == (1, "INFEASIBLE")
    assert "INFEASIBLE" in err and (tmp_path / "old.csv").read_text() == "kept"


def test_balance_gives_null_for_an_empty_row(jaxot):
    line = "balance m.csv --symmetric --json --out b.csv --plot b.png"
    code, report, _ = jaxot(line, m_csv="1,0,2\n0,0,0\n2,0,4\n")
    assert code == 0 and report["error"] < 1e-7 and is_png("b.png")
    assert report["row"] == [pytest.approx(0.5**0.5), None, pytest.approx(0.125**0.5)]
    np.testing.assert_allclose(read_matrix("b.csv"), np.outer([1, 0, 1], [0.5, 0, 0.5]))


def test_balance_lists_the_entries_that_prevent_it(jaxot):
    content = matrix_market([[1, 0, 0], [2, 3, 0], [0, 0, 4]])
    code, report, _ = jaxot(f"{BALANCE_SPARSE} --json --out b.csv", m_mtx=content)
    assert (code, report["status"], report["vanishing"]) == (1, "NO_TOTAL_SUPPORT", [[1, 0]])
    assert not os.path.exists("b.csv")


def test_balance_a_sparse_matrix_by_absolute_value(jaxot):
    code, text, _ = jaxot(f"{BALANCE_SPARSE} --out b.mtx", m_mtx=matrix_market(SIGNED))
    balanced = read_matrix("b.mtx").values.reshape(3, 3)
    assert code == 0 and "CONVERGED" in text and np.array_equal(balanced > 0, SIGNED != 0)
    np.testing.assert_allclose([balanced.sum(0), balanced.sum(1)], 1, atol=1e-7)
    nearly_triangular = matrix_market([[1, 2, 3], [1e-9, 4, 1], [1e-20, 1, 5]])
    code, report, err = jaxot(f"{BALANCE_SPARSE} --json", m_mtx=nearly_triangular)
    assert (code, report["status"]) == (1, "MAX_STEPS") and "MAX_STEPS" in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("register a.xyz gone.ply", "gone.ply: No such file"),
        ("register a.xyz .", ".: Is a directory"),
        ("register a.xyz cut.ply --json", "cut.ply: the header promises 4 vertices but the file"),
        ("match a.xyz flat.csv", "a.xyz and flat.csv: the points have 3 coordinates in one and 2"),
        ("match a.xyz survey.csv", "survey.csv: .*may number the rows.*--columns 1,2,3.*2,1,3"),
        ("match a.xyz a.xyz --columns u,v", "a.xyz: no column is named 'u'"),
        ("register a.xyz a.xyz --init flat.csv", "flat.csv: a pose in 3-D is a dense 4 x 4"),
        ("register a.xyz a.xyz --init cut.json", "cut.json: line 2 is not valid JSON"),
        ("register a.xyz a.xyz --out ./a.xyz", "./a.xyz: this is an input"),
        ("register a.xyz a.xyz --out link.xyz", "link.xyz: this is an input"),
        ("register a.xyz a.xyz --out no/b.xyz", "no/b.xyz: its folder does not exist"),
        ("register a.xyz a.xyz --out b.e57", "b.e57: the name must end in"),
        ("register a.xyz a.xyz --out b.stl", "b.stl: STL holds only faces"),
        ("register flat.csv flat.csv --out b.obj", "b.obj: this format cannot hold 2-D"),
        ("register a.xyz a.xyz --plot b.doc", "b.doc: the name must end in"),
        ("register a.xyz a.xyz --model bent", "invalid choice: 'bent'"),
        ("register a.xyz a.xyz --voxel 0", "not a positive number"),
        ("merge a.xyz", "required: FILE"),
        ("merge a.xyz a.xyz gone.ply", "gone.ply: No such file"),
        ("merge a.xyz a.xyz flat.csv", "a.xyz and flat.csv: the points have 3 coordinates"),
        ("merge a.xyz flat.csv --out flat.csv", "flat.csv: this is an input"),
        ("assign a.xyz", "a.xyz: .*NaN"),
        ("assign a.xyz --max-steps 0", "not a whole number"),
        ("balance m.mtx", "m.mtx: .*--abs"),
        ("balance m.mtx --tol nan", "not a positive number"),
        ("", "required: COMMAND"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_changes_no_file(jaxot, tmp_path, line, cause):
    header = "ply\nformat ascii 1.0\nelement vertex 4\nproperty float x\nproperty float y\n"
    files = {
        "a_xyz": "0 0 1\n1 nan 0\n0 2 0\n",
        "cut_ply": header + "end_header\n" + 3 * "0 0\n",
        "cut_json": '{"matrix":\n[[1, 0',
        "flat_csv": "0,1\n2,3\n",
        "m_mtx": matrix_market(SIGNED),
        "survey_csv": "101,5012.25,2040.5,31.75,KERB\n102,5013.5,2041.25,31.5,KERB\n",
    }
    os.symlink("a.xyz", "link.xyz")
    code, out, err = jaxot(line, **files)
    assert (code, out) == (2, "") and re.fullmatch(f"jaxot.*{cause}.*\n", err)
    assert len(os.listdir()) == 7 and (tmp_path / "a.xyz").read_text() == files["a_xyz"]


def test_a_missing_extra_is_named_before_any_work(jaxot, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    code, _, err = jaxot("demo --plot a.png")
    assert code == 2 and "--plot needs matplotlib" in err and "jaxot[cli]" in err


@pytest.mark.parametrize(
    "command", ["demo", "register", "merge", "apply", "match", "assign", "balance"]
)
def test_help_has_an_example_that_parses(jaxot, command):
    code, text, _ = jaxot(f"{command} --help")
    example = re.search("Example: jaxot (.*)", text)[1]
    assert code == 0 and build_parser().parse_args(example.split()).command == command


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with progress(2) as begin:
        begin("reading")
        begin("solving")
    out, err = capsys.readouterr()
    assert out == "" and bool(re.search("solving.*1/2", err)) == bool(err) == is_terminal
