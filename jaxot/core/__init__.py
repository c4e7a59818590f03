"""Statuses, argument checks, small numerics, sharding and the workarounds for XLA."""
