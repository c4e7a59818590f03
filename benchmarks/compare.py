"""Today's benchmarks on today's package and on an earlier commit's, and the ratios between them."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
FIGURES_FILE = "JAXOT_FIGURES"
"""The variable that names the file for a case's figures, and so keeps its peers from running."""

WORSE = 1.1
_NOISE = {"first call, s": 0.2}  # A first call that compiles nothing is one noisy sample.

Figures = dict[tuple[str, str], float]
"""By the work and what was measured of it. Less is better."""


class Run(NamedTuple):
    """The figures of one case on one package, and the error if it did not reach its end."""

    figures: Figures
    error: str = ""

    def best_with(self, other: "Run") -> "Run":
        best = {
            key: min(value, self.figures.get(key, value)) for key, value in other.figures.items()
        }
        return Run(self.figures | best, self.error or other.error)


class Comparison(NamedTuple):
    before: Run
    now: Run

    def worse(self) -> list[tuple[str, str]]:
        """The figures that are over a tenth worse than before."""
        before, now = self.before.figures, self.now.figures
        return [
            key
            for key, value in before.items()
            if key in now and now[key] > max(WORSE * value, value + _NOISE.get(key[1], 0))
        ]


def record(work: str, measured: str, value: float) -> None:
    """Hand a figure to the comparison that started this process, if one did."""
    if FIGURES_FILE in os.environ:
        with open(os.environ[FIGURES_FILE], "a", encoding="utf-8") as file:
            print(json.dumps([work, measured, float(value)]), file=file)


def export(commit: str, folder: Path) -> None:
    """Write the package of `commit` into `folder`."""
    command = ["git", "archive", "--end-of-options", commit, "jaxot"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        raise SystemExit(f"cannot export {commit}: {done.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")


def run_case(module: str, case: str, parent: Path) -> Run:
    """Run a case in a fresh process, which imports the `jaxot` in the folder `parent`."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "figures")).touch()
        environment = os.environ | {
            FIGURES_FILE: str(path),
            "PYTHONPATH": os.pathsep.join(map(str, (parent, ROOT))),
            "JAX_ENABLE_COMPILATION_CACHE": "false",
        }
        command = [sys.executable, "-P", "-m", module, case]  # -P ignores the working folder.
        done = subprocess.run(command, env=environment, stderr=subprocess.PIPE, text=True)
        rows = map(json.loads, path.read_text("utf-8").splitlines())
    print(done.stderr, end="", file=sys.stderr)
    last_words = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
    figures = {(work, measured): value for work, measured, value in rows}
    return Run(figures, last_words if done.returncode else "")


def in_rounds(before: Callable[[], Run], now: Callable[[], Run], rounds: int) -> Comparison:
    """Run both, and again in the other order while a figure looks worse. Keep each one's best."""
    best = dict.fromkeys((before, now), Run({}))
    for index in range(rounds):
        for side in (now, before) if index % 2 else (before, now):
            best[side] = best[side].best_with(side())
        comparison = Comparison(best[before], best[now])
        if comparison.before.error or comparison.now.error or not comparison.worse():
            break
    return comparison


def table(comparisons: dict[str, Comparison], commit: str) -> Iterator[str]:
    """The lines of a Markdown table with a row for each figure, and one for each error."""

    def row(*cells: object) -> str:
        return f"| {' | '.join(map(str, cells))} |"

    yield row("Case", "Work", "Figure", commit, "Now", "Ratio", "Verdict")
    yield row(*["---"] * 7)
    for case, comparison in comparisons.items():
        before, now = comparison
        for key, value in now.figures.items():
            if earlier := before.figures.get(key):
                verdict = "WORSE" if key in comparison.worse() else ""
                cells = f"{earlier:.4g}", f"{value:.4g}", f"{value / earlier:.2f}", verdict
            else:
                cells = "", f"{value:.4g}", "", "not comparable"
            yield row(case, *key, *cells)
        if before.error:
            yield row(case, *[""] * 5, f"not comparable: {before.error}")
        if now.error:
            yield row(case, *[""] * 5, f"FAILED: {now.error}")


def against(commit: str, module: str, cases: Sequence[str], rounds: int) -> bool:
    """Print the comparison, and return whether every case ran today and none was worse."""

    def runner(case: str, parent: Path, title: str) -> Callable[[], Run]:
        def run() -> Run:
            print(f"[{title}] ", end="", flush=True)
            return run_case(module, case, parent)

        return run

    with tempfile.TemporaryDirectory() as folder:
        export(commit, earlier := Path(folder))
        comparisons = {
            case: in_rounds(runner(case, earlier, commit), runner(case, ROOT, "now"), rounds)
            for case in cases
        }
    print("", *table(comparisons, commit), sep="\n")
    return not any(each.now.error or each.worse() for each in comparisons.values())
