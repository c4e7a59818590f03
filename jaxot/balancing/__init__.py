"""Matrix balancing: the steps, the driver, the linear solve and the implicit rule."""
