"""One tree of points, and the searches, selections and samples on it."""
