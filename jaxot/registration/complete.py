"""Registration in which all mass is matched, as in the paper."""

import jax.numpy as jnp
from jax import Array, lax

from jaxot.costs.search import best
from jaxot.registration.annealing import AllPairs, cool
from jaxot.registration.geometry import Cloud
from jaxot.registration.models import Model
from jaxot.registration.path import Limits, Outcome, with_derivative
from jaxot.registration.surfaces import spacing_squared


def match_completely(
    source: Cloud,
    target: Cloud,
    model: Model,
    pose: Array,
    epsilon: Array | None,
    support: int | None,
    paired: Array | bool,
    limits: Limits,
    diff: str,
) -> Outcome:
    coupling = AllPairs(model, model.features(source.points), source.weights, target)
    fixed, source, limits = lax.stop_gradient((coupling, source, limits))
    last = 0.1 * spacing_squared(fixed.target) if epsilon is None else lax.stop_gradient(epsilon)
    walk = cool(fixed, pose, last, limits)
    g = walk.dual.potentials(last)[1] + last * jnp.log(fixed.target.weights)
    matches = best(fixed.cost(walk.pose), g, 1).cols[:, 0]
    return Outcome(with_derivative(coupling, walk, diff), matches, last + jnp.inf, walk)
