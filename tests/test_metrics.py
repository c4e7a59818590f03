"""Metrics are told apart, compile once, and need no array of all pairs by all axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import squared_distances

import jaxot
from jaxot import Points
from jaxot.costs.metrics import pairwise


def by_jvp(factor):
    identity = jax.custom_jvp(lambda v: v)
    identity.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
    return identity


def by_vjp(factor):
    identity = jax.custom_vjp(lambda v: v)
    identity.defvjp(lambda v: (v, None), lambda _, cotangent: (factor * cotangent,))
    return identity


def by_closure(factor):
    return by_jvp(jnp.full(1, factor))


@pytest.mark.parametrize("rule", [by_jvp, by_vjp, by_closure])
def test_metrics_that_differ_only_in_a_custom_derivative(rule):
    def value(x, identity):
        cost = Points(x, jnp.zeros(1), lambda p, q: jnp.sum(identity(p - q) ** 2))
        return jaxot.assign(cost).total

    gradients = [jax.grad(value)(jnp.ones(1), rule(factor))[0] for factor in (1.0, -1.0)]
    assert gradients == [2, -2]


def test_a_closure_made_anew_is_the_same_metric():
    def cost(scale):
        return Points(np.ones(2), np.ones(2), lambda p, q: jax.nn.softplus(scale * (p - q)).sum())

    assert cost(jnp.ones(1)).metric == cost(jnp.zeros(1)).metric != cost(2.0).metric


def manhattan(p, q):
    return jnp.abs(p - q).sum()


@pytest.mark.parametrize("metric", [jaxot.euclidean, manhattan])
def test_a_gradient_needs_memory_for_the_pairs_alone(metric):
    x = jax.ShapeDtypeStruct((1024, 256), np.float32)
    gradient = jax.jit(jax.grad(lambda x, y: jaxot.solve(Points(x, y, metric)).value))
    assert gradient.lower(x, x).compile().memory_analysis().temp_size_in_bytes < 100e6


def test_a_metric_in_blocks_has_its_values_and_gradients():
    x, y = np.random.default_rng(0).normal(size=(2, 130, 100))
    costs, pull = jax.vjp(lambda x: pairwise(manhattan, x, y), x)
    np.testing.assert_allclose(costs, np.abs(x[:, None] - y).sum(2))
    np.testing.assert_allclose(pull(np.ones((130, 130)))[0], np.sign(x[:, None] - y).sum(1))


def test_distances_in_far_clusters_keep_their_digits():
    random = np.random.default_rng(0)
    centres = 1e3 * random.normal(size=(3, 50))
    x, y = np.float32(centres[random.integers(3, size=(2, 40))] + random.normal(size=(2, 40, 50)))
    expected = squared_distances(np.float64(x), y)
    np.testing.assert_allclose(pairwise(jaxot.sqeuclidean, x, y), expected, rtol=1e-5)
