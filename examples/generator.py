"""Train a small network to turn Gaussian noise into a ring, with the divergence as its loss."""

import itertools

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxot

Layers = list[tuple[Array, Array]]

BATCH, STEPS, WIDTHS = 128, 400, (2, 64, 64, 2)
optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))


def ring(key: Array) -> Array:
    directions = jax.random.normal(key, (BATCH, 2))
    return 2 * directions / jnp.linalg.norm(directions, axis=1, keepdims=True)


def generate(layers: Layers, key: Array) -> Array:
    points = jax.random.normal(key, (BATCH, 2))
    for weights, bias in layers[:-1]:
        points = jnp.tanh(points @ weights + bias)
    return points @ layers[-1][0] + layers[-1][1]


@jax.jit
def train(
    layers: Layers, state: optax.OptState, key: Array
) -> tuple[Layers, optax.OptState, Array]:
    noise_key, data_key = jax.random.split(key)

    def loss(layers: Layers) -> Array:
        return jaxot.divergence(generate(layers, noise_key), ring(data_key), epsilon=0.1)

    value, gradient = jax.value_and_grad(loss)(layers)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(layers, updates), state, value


def main() -> None:
    keys = iter(jax.random.split(jax.random.key(0), STEPS + len(WIDTHS)))
    layers = [
        (jax.random.normal(next(keys), (inputs, outputs)) / inputs**0.5, jnp.zeros(outputs))
        for inputs, outputs in itertools.pairwise(WIDTHS)
    ]
    state = optimizer.init(layers)
    for step in range(STEPS):
        layers, state, value = train(layers, state, next(keys))
        if step % 100 == 0:
            print(f"step {step}: divergence {value:.3f}")

    points = generate(layers, next(keys))
    off = jnp.median(jnp.abs(jnp.linalg.norm(points, axis=1) - 2))
    print(f"generated points lie a median {off:.3f} off the ring of radius 2")
    assert off < 0.15 and jnp.linalg.norm(points.mean(0)) < 0.5


if __name__ == "__main__":
    main()
