"""Seeded messy problems on every route of every solver, checked from outside."""
