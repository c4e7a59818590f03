"""The balancing methods by name."""

from jaxot.balancing.driver import Step
from jaxot.balancing.tuned import tuned_step

STEPS: dict[str, Step] = {"auto": tuned_step}


def default_max_steps(method: str, entries: int) -> int:
    """A step limit that lets the method finish on a matrix with this many entries, if it can."""
    return max(10_000, min(2_000_000, 10**10 // entries)) if method == "sk" else 1000
