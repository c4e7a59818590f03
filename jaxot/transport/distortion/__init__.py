"""Gromov-Wasserstein transport: the plan between two spaces that distorts them least."""
