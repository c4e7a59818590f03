"""The command as a process: how soon it answers, its cache, and Ctrl-C."""

import json
import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxot
from jaxot.cli import cache
from jaxot.cli.demo import sea_shell
from jaxot.core.programs import program

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="signals and modes of files")


@pytest.fixture
def start(tmp_path):
    """Start the command in an empty folder, with a cache of its own and no extra."""
    for module in "matplotlib", "pypcd4", "tqdm":
        (tmp_path / f"{module}.py").write_text("raise ImportError")
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": paths}

    def popen(line, stderr=subprocess.PIPE, **variables):
        return subprocess.Popen(
            [sys.executable, "-m", "jaxot", *line.split()],
            cwd=tmp_path,
            env=environment | variables,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
        )

    # A background job ignores Ctrl-C, and its children would too.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield popen
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    ("line", "status", "answer"),
    [
        ("--help", 0, "COMMAND"),
        ("register --help", 0, "SOURCE"),
        ("--version", 0, "jaxot "),
        ("assign gone.csv", 2, "jaxot: gone.csv: No such file"),
    ],
)
def test_some_answers_need_no_jax(start, tmp_path, line, status, answer):
    (tmp_path / "jax.py").write_text("raise SystemExit(9)")
    process = start(line)
    assert answer in "".join(process.communicate()) and process.returncode == status


def test_two_runs_at_once_fill_the_cache_and_a_third_of_another_size_only_loads(start, tmp_path):
    def check(process, cost):
        out, err = process.communicate()
        assert json.loads(out)["total"] == pytest.approx(cost[linear_sum_assignment(cost)].sum())
        return err

    first, second = (np.random.default_rng(0).random(shape) for shape in ((9, 7), (5, 12)))
    np.save(tmp_path / "a.npy", first), np.save(tmp_path / "b.npy", second)
    runs = [start("assign a.npy --json", JAX_LOG_COMPILES="1") for _ in range(2)]
    assert any("tracing" in err for err in [check(run, first) for run in runs])
    assert check(start("assign b.npy --json", JAX_LOG_COMPILES="1"), second) == ""
    kept = [tmp_path / "jaxot", *(tmp_path / "jaxot").iterdir()]
    assert len(kept) == 2 and not any(path.stat().st_mode & 0o077 for path in kept)


def test_a_registration_of_other_sizes_is_loaded_whole(start, tmp_path):
    def matrix(n, m, **variables):
        rng = np.random.default_rng(n)
        np.save(tmp_path / "a.npy", source := sea_shell(n, rng))
        np.save(tmp_path / "b.npy", source[:m, [1, 2, 0]] + 1)
        out, err = start("register a.npy b.npy --json", **variables).communicate()
        assert err == ""
        return json.loads(out)["matrix"]

    true = [[0, 1, 0, 1], [0, 0, 1, 1], [1, 0, 0, 1], [0, 0, 0, 1]]
    np.testing.assert_allclose(matrix(250, 240), true, atol=1e-6)
    programs = sorted((tmp_path / "jaxot").iterdir())
    np.testing.assert_allclose(matrix(150, 150), true, atol=1e-6)
    assert sorted((tmp_path / "jaxot").iterdir()) == programs


def test_a_terminal_is_told_of_compiling_and_ctrl_c_ends_that(start, tmp_path):
    screen, terminal = os.openpty()
    process, shown = start("demo", stderr=terminal), b""
    os.close(terminal)
    while b"\n" not in shown:
        shown += os.read(screen, 1000)
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert process.communicate()[0] == "" and process.returncode == 130
    assert b"compiling" in shown and os.read(screen, 1000).isspace()
    os.close(screen)
    assert not list(tmp_path.glob("jaxot/*.draft"))


def test_ctrl_c_during_an_import_leaves_no_traceback(start, tmp_path):
    (tmp_path / "jax.py").write_text("import time; print(flush=True); time.sleep(60)")
    process = start("demo")
    process.stdout.readline()
    process.send_signal(signal.SIGINT)
    assert process.communicate() == ("", "") and process.returncode == 130


@program
def scaled(values, *, factor):
    return values * factor


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Whether a run that makes one call has to compile it."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)

    def run(size=3, factor=2):
        notices = []
        cache._surroundings.cache_clear()
        with cache.cached_programs(lambda: notices.append(True)):
            assert scaled(np.ones(size), factor=factor).tolist() == [factor] * size
        return bool(notices)

    return run


def test_a_program_is_keyed_on_its_call_the_code_the_versions_and_the_processor(
    compiles, monkeypatch, tmp_path
):
    assert compiles() and not compiles()
    assert compiles(size=4) and compiles(factor=3)
    (tmp_path / "code.py").write_text("changed")
    for owner, name, value in [
        (jaxot, "__file__", str(tmp_path / "code.py")),
        (jax, "__version__", "0.0"),
        (cache, "_processor", list),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, value)
            assert compiles()
    assert not compiles()


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:900] + bytes(64) + b[964:]]
)
def test_a_damaged_cache_heals(compiles, tmp_path, damage):
    compiles()
    (path,) = (tmp_path / "jaxot").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert compiles() and not compiles()


def test_what_others_could_have_written_is_not_loaded(compiles, tmp_path, monkeypatch):
    compiles()
    (tmp_path / "jaxot").chmod(0o777)
    assert compiles() and not compiles()
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    assert compiles()


def test_a_run_does_without_a_folder_that_cannot_be_made(compiles, tmp_path):
    (tmp_path / "jaxot").write_text("a file")
    assert compiles() and compiles()


def test_the_cache_loses_its_oldest_programs_past_the_limit(compiles, tmp_path):
    (folder := tmp_path / "jaxot").mkdir(mode=0o700)
    (folder / "notes").write_text("kept")
    with open(folder / "old.program", "wb") as old:
        old.truncate(cache.MAX_CACHE_BYTES)
    assert compiles() and not compiles()
    assert not (folder / "old.program").exists() and (folder / "notes").exists()
