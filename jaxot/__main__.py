"""The process of the command `jaxot`, which `python -m jaxot` also starts."""

from jaxot.cli import main
from jaxot.cli.interrupt import run_and_exit


def command() -> None:
    run_and_exit(main)


if __name__ == "__main__":
    command()
