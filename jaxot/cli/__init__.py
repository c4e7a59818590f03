"""The command `jaxot`."""

from jaxot.cli.run import main

__all__ = ["main"]
