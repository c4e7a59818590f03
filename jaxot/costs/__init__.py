"""Arrays, `Points` and `Edges`, and the forms through which solvers see them."""

from jaxot.costs.metrics import euclidean, sqeuclidean
from jaxot.costs.types import Edges, Points

__all__ = ["Edges", "Points", "euclidean", "sqeuclidean"]
