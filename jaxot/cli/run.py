"""Run one command, and turn what happens into output and an exit status."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

import jax

from jaxot.cli import clouds, demo, matrices
from jaxot.cli.arguments import build_parser
from jaxot.cli.cache import enable_cache
from jaxot.cli.outputs import Outcome, check_destinations, save_picture
from jaxot.cli.progress import progress
from jaxot.core.status import SolveWarning, Status
from jaxot.io import FileWarning
from jaxot.io.files import suffix, write_bytes
from jaxot.io.writers import MATRIX_SUFFIXES, PAIR_SUFFIXES, POINT_SUFFIXES

_COMMANDS = {
    "demo": (demo.demo, ()),
    "register": (clouds.register, POINT_SUFFIXES),
    "match": (clouds.match, PAIR_SUFFIXES),
    "assign": (matrices.assign, PAIR_SUFFIXES),
    "balance": (matrices.balance, MATRIX_SUFFIXES),
}
_NO_ANSWER = (Status.INFEASIBLE, Status.NO_TOTAL_SUPPORT)
_INPUTS = ("source", "target", "init", "matrix")


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxot` with these arguments, or the process's. This turns on JAX's float64.

    Returns 0 if the solver converged, 1 if it did not, and 2 for bad input.
    """
    arguments = build_parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    enable_cache()
    try:
        # Warnings wait for the end, so that bad input gets its one line and nothing else.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", FileWarning)
            warnings.simplefilter("always", SolveWarning)
            outcome = _run(arguments)
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, ImportError) as error:
        return _refuse(error)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
            raise
        return _refuse(f"{' and '.join(_inputs(arguments))}: too large for the memory at hand")
    except KeyboardInterrupt:
        return 130

    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"jaxot: warning: {message}", file=sys.stderr)
    try:
        print(outcome.as_json() if arguments.json else outcome.as_text(), flush=True)
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return int(outcome.status != Status.CONVERGED)


def _run(arguments: argparse.Namespace) -> Outcome:
    command, out_suffixes = _COMMANDS[arguments.command]
    out, plot = arguments.out, arguments.plot
    check_destinations(_inputs(arguments), out, out_suffixes, plot)
    with progress(2 + bool(out) + bool(plot)) as begin:
        begin("reading")
        outcome = command(arguments, begin)
        if out:
            begin("writing")
            if suffix(out) == ".json":
                write_bytes(out, f"{outcome.as_json()}\n".encode())
            elif outcome.write and outcome.status not in _NO_ANSWER:
                outcome.write(out)
            else:
                warnings.warn(f"{out}: not written, as there is no answer", FileWarning, 1)
        if plot and outcome.draw:
            begin("drawing")
            save_picture(plot, outcome.draw)
    return outcome


def _inputs(arguments: argparse.Namespace) -> list[str]:
    return [path for name in _INPUTS if (path := getattr(arguments, name, None))]


def _refuse(cause: object) -> int:
    print("jaxot:", *str(cause).splitlines(), file=sys.stderr)
    return 2
