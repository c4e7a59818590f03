"""The products inside conjugate gradients, as a share of the memory bandwidth."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import main, measure, note, timed
from jaxot.costs.forms import Dense, Sparse


def bandwidth() -> None:
    """float64 matrices far larger than the cache, against the fastest plain read of memory"""
    random = np.random.default_rng(0)
    matrix = random.random((8192, 8192))
    dense, vector = Dense(jnp.asarray(matrix)), jnp.ones(8192)
    total, ones = jax.jit(jnp.sum), np.ones(8192)
    reads = {"XLA's sum": lambda: total(dense.values), "BLAS": lambda: matrix @ ones}
    rates = {name: matrix.nbytes / measure(read).best / 1e9 for name, read in reads.items()}
    note(", ".join(f"{name} reads {rate:.3g} GB/s" for name, rate in rates.items()))

    n, k = 2**20, 12
    rows = np.tile(np.arange(n, dtype=np.int32), k)
    cols = (rows + random.integers(0, 4096, n * k, dtype=np.int32)) % n
    sparse = Sparse(*map(jnp.asarray, (rows, cols, random.random(n * k))), (n, n))
    for form, operand in ((dense, vector), (sparse, jnp.ones(n))):
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(form))
        for product in ("dot", "tdot"):
            call = jax.tree_util.Partial(jax.jit(getattr(type(form), product)), form, operand)
            name = f"{type(form).__name__}.{product}"
            rate = size / timed(name, call).best / 1e9
            note(f"{name}: {rate:.3g} GB/s, {rate / max(rates.values()):.0%}")


if __name__ == "__main__":
    main("benchmarks.products", bandwidth)
