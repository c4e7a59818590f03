"""From parsed arguments to output and an exit status."""

import os
import sys
import warnings
from argparse import Namespace
from importlib.util import find_spec

import jax

from jaxot.cli import apply, clouds, demo, matrices, merge
from jaxot.cli.cache import cached_programs
from jaxot.cli.interrupt import writing
from jaxot.cli.outputs import Outcome, check_destinations, save_picture
from jaxot.cli.progress import COMPILING, progress
from jaxot.core.status import SolveWarning, Status
from jaxot.io import FileWarning
from jaxot.io.files import suffix, write_bytes
from jaxot.io.writers import CLOUD_SUFFIXES, MATRIX_SUFFIXES, PAIR_SUFFIXES

_COMMANDS = {
    "demo": (demo.demo, ()),
    "register": (clouds.register, (*CLOUD_SUFFIXES, ".json")),
    "merge": (merge.merge, (*CLOUD_SUFFIXES, ".json")),
    "apply": (apply.apply, CLOUD_SUFFIXES),
    "match": (clouds.match, (*PAIR_SUFFIXES, ".json")),
    "assign": (matrices.assign, (*PAIR_SUFFIXES, ".json")),
    "balance": (matrices.balance, (*MATRIX_SUFFIXES, ".json")),
}
_NO_ANSWER = (Status.INFEASIBLE, Status.NO_TOTAL_SUPPORT)


def execute(arguments: Namespace, inputs: list[str]) -> int:
    """Run the command on its `inputs`, and print the outcome. Bad input raises."""
    jax.config.update("jax_enable_x64", True)
    _avoid_tpu()
    # Warnings wait for the end, so that bad input gets its one line and nothing else.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", FileWarning)
        warnings.simplefilter("always", SolveWarning)
        outcome = _outcome(arguments, inputs)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"jaxot: warning: {message}", file=sys.stderr)
    try:
        print(outcome.as_json() if arguments.json else outcome.as_text(), flush=True)
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return int(outcome.failed or outcome.status not in (None, Status.CONVERGED))


def _avoid_tpu() -> None:
    """It has no float64. Asking JAX for its devices would already claim it."""
    asked = jax.config.values["jax_platforms"] or ("tpu" if find_spec("libtpu") else "")
    if "tpu" in (platforms := asked.split(",")):
        jax.config.update("jax_platforms", ",".join(p for p in platforms if p != "tpu") or "cpu")


def _outcome(arguments: Namespace, inputs: list[str]) -> Outcome:
    command, out_suffixes = _COMMANDS[arguments.command]
    out, plot = arguments.out, arguments.plot
    check_destinations(inputs, out, out_suffixes, plot)
    with progress(2 + bool(out) + bool(plot)) as begin, cached_programs(lambda: begin(COMPILING)):
        begin("reading")
        outcome = command(arguments, begin)
        if out:
            begin("writing")
            with writing:
                _write(outcome, out)
        if plot and outcome.draw:
            begin("drawing")
            save_picture(plot, outcome.draw)
    return outcome


def _write(outcome: Outcome, path: str) -> None:
    if suffix(path) == ".json":
        write_bytes(path, f"{outcome.as_json()}\n".encode())
    elif outcome.write and outcome.status not in _NO_ANSWER:
        outcome.write(path)
    else:
        warnings.warn(f"{path}: not written, as there is no answer", FileWarning, 1)
