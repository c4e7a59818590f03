"""DETR's matcher and loss: train a set of queries to predict however many objects an image has."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxot

Layers = list[Array]

BATCH, STEPS, WIDTH = 32, 600, 128
QUERIES, CLASSES = 6, 3  # An image has each class at most once. One more stands for "no object".
BOX_WEIGHT = 5.0  # Of the boxes' L1 distance, as in DETR.
optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))


def scene(key: Array) -> tuple[Array, Array, Array, Array]:
    """A backbone's features, and the objects in no order: labels, boxes, and which are real."""
    order_key, box_key, real_key = jax.random.split(key, 3)
    labels = jax.random.permutation(order_key, CLASSES)
    boxes = jax.random.uniform(box_key, (CLASSES, 4))
    real = jax.random.bernoulli(real_key, 0.7, (CLASSES,))
    seen = jnp.c_[boxes - 0.5, jnp.ones(CLASSES)] * real[:, None]
    return seen[jnp.argsort(labels)].ravel(), labels, boxes, real


def loss(layers: Layers, key: Array) -> tuple[Array, tuple[Array, Array]]:
    """With the share of queries that name the right class, and the error of a box."""
    features, labels, boxes, real = scene(key)
    outputs = (jax.nn.relu(features @ layers[0] + layers[1]) @ layers[2]).reshape(QUERIES, -1)
    logs, predicted = jax.nn.log_softmax(outputs[:, 4:]), outputs[:, :4] + 0.5

    distances = jnp.abs(predicted[:, None] - boxes).sum(-1)
    cost = BOX_WEIGHT * distances - jnp.exp(logs[:, labels])
    matching = jaxot.assign(jax.lax.stop_gradient(cost), col_mask=real)

    wanted = jnp.where(matching.cols >= 0, labels[matching.cols], CLASSES)
    box_errors = jnp.where(real, distances[matching.rows, jnp.arange(CLASSES)], 0)
    total = BOX_WEIGHT * box_errors.sum() - logs[jnp.arange(QUERIES), wanted].sum()
    return total, (
        jnp.mean(logs.argmax(1) == wanted),
        box_errors.sum() / jnp.maximum(real.sum(), 1),
    )


@jax.jit
def train(
    layers: Layers, state: optax.OptState, key: Array
) -> tuple[Layers, optax.OptState, tuple[Array, Array]]:
    def mean_loss(layers: Layers) -> tuple[Array, tuple[Array, Array]]:
        losses = jax.vmap(loss, (None, 0))(layers, jax.random.split(key, BATCH))
        return jax.tree.map(jnp.mean, losses)

    gradient, scores = jax.grad(mean_loss, has_aux=True)(layers)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(layers, updates), state, scores


def main() -> None:
    keys = iter(jax.random.split(jax.random.key(0), STEPS + 3))
    shapes = (5 * CLASSES, WIDTH), (WIDTH,), (WIDTH, QUERIES * (4 + CLASSES + 1))
    layers = [0.1 * jax.random.normal(next(keys), shape) for shape in shapes]
    state = optimizer.init(layers)
    for step in range(1, STEPS + 1):
        layers, state, (accuracy, error) = train(layers, state, next(keys))
        if step == 1 or step % 200 == 0:
            print(f"step {step}: {accuracy:.0%} of the queries are right, boxes {error:.3f} off")
    assert accuracy > 0.95 and error < 0.15


if __name__ == "__main__":
    main()
