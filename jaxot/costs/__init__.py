"""Arrays, `Points` and `Edges`, and the forms through which solvers see them."""

from jaxot.costs.metrics import cosine, euclidean, sqeuclidean
from jaxot.costs.types import Edges, Points

__all__ = ["Edges", "Points", "cosine", "euclidean", "sqeuclidean"]
