"""SuperGlue's matching layer: learn descriptors, and a dustbin for keypoints with no partner."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxot

Params = tuple[Array, Array]

BATCH, STEPS = 4, 200
POINTS, SHARED = 24, 16  # Keypoints of an image, of which the first are seen in both.
STABLE, NOISY = 16, 16  # Entries of a descriptor that stay from view to view, and that do not.
optimizer = optax.adam(3e-2)


def views(key: Array) -> Array:
    """The (2, POINTS, STABLE + NOISY) descriptors of two images."""
    own = jax.random.normal(key, (2, POINTS, STABLE + NOISY))
    return own.at[1, :SHARED, :STABLE].set(
        own[0, :SHARED, :STABLE] + 0.2 * own[1, :SHARED, :STABLE]
    )


def log_matches(params: Params, descriptors: Array) -> Array:
    """The log-probability of each match. The last row and the last column are the dustbins."""
    projection, dustbin = params
    left, right = descriptors @ projection
    distances = jaxot.sqeuclidean(left[:, None], right)
    cost = jnp.pad(distances, (0, 1), constant_values=dustbin)
    weights = jnp.append(jnp.ones(POINTS), POINTS)  # A dustbin can take the whole other side.
    return jaxot.solve(cost, weights, weights, epsilon=1.0).log_plan()


def loss(params: Params, key: Array) -> tuple[Array, Array]:
    """With the share of keypoints whose likeliest match is the true one."""
    logs, points = log_matches(params, views(key)), jnp.arange(POINTS)
    partners = jnp.where(points < SHARED, points, POINTS)
    likelihood = logs[points, partners].sum() + logs[POINTS, SHARED:POINTS].sum()
    return -likelihood / POINTS, jnp.mean(logs[:POINTS].argmax(1) == partners)


@jax.jit
def train(
    params: Params, state: optax.OptState, key: Array
) -> tuple[Params, optax.OptState, tuple[Array, Array]]:
    def mean_loss(params: Params) -> tuple[Array, Array]:
        losses = jax.vmap(loss, (None, 0))(params, jax.random.split(key, BATCH))
        return jax.tree.map(jnp.mean, losses)

    scores, gradient = jax.value_and_grad(mean_loss, has_aux=True)(params)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(params, updates), state, scores


def main() -> None:
    # A start that is confident and wrong: the plan's own entries would underflow.
    params = 2 * jnp.eye(STABLE + NOISY), jnp.array(1.0, jnp.float32)
    state = optimizer.init(params)
    for step, key in enumerate(jax.random.split(jax.random.key(0), STEPS), 1):
        params, state, (value, accuracy) = train(params, state, key)
        if step == 1 or step % 50 == 0:
            print(f"step {step}: loss {value:.3f}, {accuracy:.0%} of the keypoints are right")
    assert accuracy > 0.95


if __name__ == "__main__":
    main()
