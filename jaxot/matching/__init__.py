"""The assignment problem: pricing and augmenting paths."""
