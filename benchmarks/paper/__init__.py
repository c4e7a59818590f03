"""The paper's experiments: `python -m benchmarks.paper`. docs/paper.md holds the results."""
