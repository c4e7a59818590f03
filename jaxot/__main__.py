"""The process of the command `jaxot`, which `python -m jaxot` also starts."""

import gc

from jaxot.cli import main
from jaxot.cli.interrupt import run_and_exit


def command() -> None:
    gc.disable()  # Its passes slow imports, reading and tracing, and free little in one run.
    run_and_exit(main)


if __name__ == "__main__":
    command()
