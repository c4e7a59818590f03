"""Benchmarks against an earlier commit: what is run, in which order, and what is marked."""

import subprocess

import pytest

from benchmarks import compare
from benchmarks.compare import Comparison, Run

WARM, FIRST = ("work", "warm, ms"), ("work", "first call, s")
CASE = """
import sys
import jaxot
from benchmarks.compare import record
record("work", "warm, ms", jaxot.TIME)
if sys.argv[1] == "internals":
    import jaxot.added
"""


def rounds(before, now):
    """The comparison of these warm times, and the order in which they were asked for."""
    order = []

    def runner(name, times):
        def run():
            order.append(name)
            return Run({WARM: times.pop(0)})

        return run

    return compare.in_rounds(runner("before", before), runner("now", now), 3), order


def test_a_case_runs_again_in_the_other_order_only_while_it_looks_worse():
    assert rounds([10], [10.9])[1] == ["before", "now"]
    comparison, order = rounds([10, 12], [15, 10.5])
    assert order == ["before", "now", "now", "before"]
    assert comparison == (Run({WARM: 10}), Run({WARM: 10.5})) and not comparison.worse()
    comparison, order = rounds([10, 10, 10], [12, 11.1, 13])
    assert len(order) == 6 and comparison.worse() == [WARM]


@pytest.mark.parametrize(("before", "now", "worse"), [(0.02, 0.04, False), (5, 5.6, True)])
def test_a_first_call_that_compiles_nothing_is_not_judged(before, now, worse):
    assert bool(Comparison(Run({FIRST: before}), Run({FIRST: now})).worse()) == worse


def test_the_working_tree_against_a_commit(tmp_path, monkeypatch, capsys):
    (tmp_path / "benchmarks").symlink_to(compare.ROOT / "benchmarks")
    (tmp_path / "cases.py").write_text(CASE)
    (package := tmp_path / "jaxot").mkdir()
    (package / "__init__.py").write_text("TIME = 10")
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@b", "-c", "commit.gpgsign=false"]
    for command in ("init", "add jaxot", "commit -m first"):
        subprocess.run([*git, *command.split()], cwd=tmp_path, check=True, capture_output=True)
    (package / "added.py").touch()
    monkeypatch.setattr(compare, "ROOT", tmp_path)
    monkeypatch.chdir(tmp_path)

    def against(today, case):
        (package / "__init__.py").write_text(today)
        return compare.against("HEAD", "cases", [case], 1), capsys.readouterr().out

    passed, table = against("TIME = 12.5", "plain")
    assert not passed and "| plain | work | warm, ms | 10 | 12.5 | 1.25 | WORSE |" in table
    passed, table = against("TIME = 9", "internals")
    assert passed and "| 0.90 |" in table and "not comparable: ModuleNotFoundError" in table
    passed, table = against("assert False, 'a wrong answer'", "plain")
    assert not passed and "FAILED: AssertionError: a wrong answer" in table
    with pytest.raises(SystemExit, match="cannot export absent"):
        compare.against("absent", "cases", ["plain"], 1)
