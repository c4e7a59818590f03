"""Pair each minibatch with its noise inside jit, so that flow matching learns straight paths.

The data are the noise, stretched and moved. The optimal flow is then known, and is checked.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxot

BATCH, STEPS = 128, 300
STRETCH, SHIFT = (1.5, 0.7), (3.0, -1.0)
optimizer = optax.adam(optax.cosine_decay_schedule(0.2, STEPS))


def to_data(noise: Array) -> Array:
    return noise * jnp.array(STRETCH) + jnp.array(SHIFT)


def velocity(weights: Array, points: Array, time: Array) -> Array:
    """Affine in the position and in the time."""
    affine = jnp.pad(points, [(0, 0), (0, 1)], constant_values=1)
    return jnp.hstack([affine * time, affine * (1 - time)]) @ weights


@jax.jit
def train(weights: Array, state: optax.OptState, key: Array) -> tuple[Array, optax.OptState, Array]:
    keys = jax.random.split(key, 3)
    noise = jax.random.normal(keys[0], (BATCH, 2))
    data = to_data(jax.random.normal(keys[1], (BATCH, 2)))
    data = data[jaxot.assign(jaxot.Points(noise, data)).cols]
    time = jax.random.uniform(keys[2], (BATCH, 1))

    def loss(weights: Array) -> Array:
        between = (1 - time) * noise + time * data
        return jnp.mean((velocity(weights, between, time) - (data - noise)) ** 2)

    value, gradient = jax.value_and_grad(loss)(weights)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(weights, updates), state, value


def main() -> None:
    weights = jnp.zeros((6, 2))
    state = optimizer.init(weights)
    for key in jax.random.split(jax.random.key(0), STEPS):
        weights, state, value = train(weights, state, key)

    noise = jax.random.normal(jax.random.key(1), (1000, 2))
    in_one_step = noise + velocity(weights, noise, jnp.zeros(()))
    miss = jnp.linalg.norm(in_one_step - to_data(noise), axis=1).mean()
    print(f"last loss {value:.3f}; a single Euler step lands {miss:.3f} from the optimal map")
    assert miss < 0.25  # with random pairs, one step sends every point to the mean: over 1


if __name__ == "__main__":
    main()
