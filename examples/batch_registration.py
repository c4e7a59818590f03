"""Register many pairs of clouds of different sizes at once: one compilation, one status a pair."""

import jax
import numpy as np
from jax import Array

import jaxot

PAIRS, CAPACITY = 16, 128


@jax.jit
@jax.vmap
def register_all(source: Array, target: Array, weights: Array) -> jaxot.Registration:
    return jaxot.register(source, target, weights, weights, search="local")


def main() -> None:
    random = np.random.default_rng(0)
    angles = random.uniform(-0.4, 0.4, PAIRS)
    sizes = random.integers(CAPACITY // 2, CAPACITY, PAIRS)
    sizes[-1] = 0  # a bad member fails alone
    sources, targets = np.full((2, PAIRS, CAPACITY, 2), np.nan)
    for source, target, angle, size in zip(sources, targets, angles, sizes, strict=True):
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        source[:size] = random.normal(size=(size, 2)) * [1, 0.4]
        target[:size] = random.permutation(source[:size]) @ turn + random.normal(size=2)
    weights = np.float32(np.arange(CAPACITY) < sizes[:, None])  # a zero weight is padding

    fits = register_all(sources, targets, weights)
    found = np.arctan2(fits.transform.matrix[:, 1, 0], fits.transform.matrix[:, 0, 0])
    for size, angle, estimate, status in zip(sizes, angles, found, fits.status, strict=True):
        name = jaxot.Status(int(status)).name
        print(f"{size:3} points turned by {angle:+.4f}: found {estimate:+.4f}, {name}")
    assert fits.converged.tolist() == (sizes > 0).tolist()
    assert np.abs(found - angles)[:-1].max() < 1e-3


if __name__ == "__main__":
    main()
