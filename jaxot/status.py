"""The statuses and errors, under the module name that programs and pickles hold."""

from jaxot.core.status import Result, SolveError, SolveWarning, Status

__all__ = ["Result", "SolveError", "SolveWarning", "Status"]
