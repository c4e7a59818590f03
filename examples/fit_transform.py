"""Fit a transform of your own, here a twist and a shift, to shuffled points with L-BFGS."""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxot


def twist(params: dict[str, Array], points: Array) -> Array:
    """Turn each point about the z axis in proportion to its height, then move it."""
    x, y, z = points.T
    cos, sin = jnp.cos(params["rate"] * z), jnp.sin(params["rate"] * z)
    return jnp.stack([cos * x - sin * y, sin * x + cos * y, z], axis=1) + params["shift"]


def main() -> None:
    random = np.random.default_rng(0)
    plank = jnp.asarray(random.uniform(-1, 1, (200, 3)) * [0.6, 0.1, 1])
    truth = {"rate": jnp.array(0.9), "shift": jnp.array([0.5, -2.0, 1.0])}
    target = random.permutation(np.asarray(twist(truth, plank)))

    start = {"rate": 0.0, "shift": jnp.zeros(3)}
    fit = jaxot.fit_map(twist, start, plank, target, optimizer=optax.lbfgs(), steps=30).check()
    print(f"divergence {fit.losses[0]:.3g} -> {fit.losses[-1]:.1e}")
    for name, value in truth.items():
        print(f"{name}: {fit.params[name]}, truly {value}")
        assert jnp.abs(fit.params[name] - value).max() < 1e-2


if __name__ == "__main__":
    main()
