"""Run one command. All that can be answered without JAX, which is slow to import, comes first."""

import os
import sys
from collections.abc import Sequence

from jaxot.cli.interrupt import INTERRUPTED

_INPUTS = ("result", "source", "target", "init", "matrix")


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxot` with these arguments, or the process's. This turns on JAX's float64.

    Returns 0 if the solver converged, 1 if it did not, and 2 for bad input.
    """
    from jaxot.cli.arguments import build_parser  # late, so that Ctrl-C is handled sooner

    arguments = build_parser().parse_args(argv)
    inputs = [path for name in _INPUTS if (path := getattr(arguments, name, None))]
    inputs += getattr(arguments, "others", [])
    try:
        for path in inputs:
            os.stat(path)
        from jaxot.cli.commands import execute

        return execute(arguments, inputs)
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, ImportError) as error:
        return _refuse(error)
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
            raise
        return _refuse(f"{' and '.join(inputs)}: too large for the memory at hand")
    except KeyboardInterrupt:
        return INTERRUPTED


def _refuse(cause: object) -> int:
    print("jaxot:", *str(cause).splitlines(), file=sys.stderr)
    return 2
