"""The barycentre on a given support."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.buckets import on_host
from jaxot.core.checks import as_array, as_real, given_or, is_missing, positive
from jaxot.core.programs import program
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Result, Status, any_fault, first_status, report
from jaxot.core.trees import poison, pytree
from jaxot.costs.inputs import (
    Checked,
    Cost,
    as_cost,
    may_forbid,
    on_cells,
    separable_sides,
    shape_and_type,
)
from jaxot.costs.stack import Stack
from jaxot.costs.types import Edges, Grid, Points
from jaxot.engine.attempts import PLAIN, Effort, escalate
from jaxot.engine.options import Options
from jaxot.transport.barycentres.debiasing import DEBIASED_TOL, debiased, debiased_value, own_cost
from jaxot.transport.barycentres.inputs import Inputs, stacked_costs
from jaxot.transport.barycentres.problem import Agreement
from jaxot.transport.entropic_path import with_margin
from jaxot.transport.judges import judge_entropic

_REL_EPSILON = 0.01  # The default, in the costs' scale: a blur of a thirtieth of an image.


@pytree
class Barycenter(Result):
    """Masses on the support.

    Attributes:
        mass: (m,), with the total of an input's. It has a `Grid`'s shape if the inputs do.
        value: the objective. With `debias`, less half of the barycentre's own term.
        epsilon: the regularisation that was used.
        error: the L1 error of the plans' sums, as a weighted mean, over the mass.
        tol: the tolerance that was applied.
    """

    mass: Array
    value: Array
    epsilon: Array
    error: Array
    tol: Array
    _start: tuple[Array, Array] = dataclasses.field(repr=False)
    """The inputs' potentials, and the logarithm of the reference measure."""

    def _advice(self, status: Status) -> str:
        return f"{super()._advice(status)} (error {self.error:.3g} against {self.tol:.3g})"


def barycenter(
    cost: Cost | Sequence[Cost],
    masses: ArrayLike | Sequence[ArrayLike],
    weights: ArrayLike | None = None,
    *,
    epsilon: ArrayLike | None = None,
    debias: bool = False,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    init: Barycenter | None = None,
) -> Barycenter:
    """Minimise `sum_k weights[k] (<P_k, C_k> + epsilon sum P_k (log P_k - 1))` over plans whose
    row sums are `masses[k]` and whose column sums, the barycentre, are the same.

    Args:
        cost: from an input's points to the support: one for all inputs, or a list.
        masses: (k, n), or a list of vectors that may differ in size. Their totals must agree.
        weights: (k,), by default equal. An input of weight zero is padding.
        epsilon: the regularisation, by default a hundredth of the costs' scale.
        debias: take out the blur, by subtracting half of the barycentre's term with itself.
        tol: bound on `error`. By default as in `solve`, and with `debias` 1e-5 (1e-3 in float32).
        max_steps: bound on Newton's steps or, with `debias`, on the rounds.
        init: an earlier result to start from.

    >>> from jaxot import Grid
    >>> barycenter(Grid(3), jnp.array([[1.0, 0, 0], [0, 0, 1]]), epsilon=0.1).mass.round(3).tolist()
    [0.0, 1.0, 0.0]
    """
    given, flat = _as_list(cost), _flattened(cost, masses)
    costs = [as_cost(one) for one in given]
    sizes, supports, types = zip(*map(shape_and_type, costs), strict=True)
    if len(set(supports)) > 1 or not supports[0]:
        raise ValueError(f"the costs must end on one support, not on {list(supports)} points")
    dtype = np.result_type(*types)
    costs = jax.tree.map(lambda x: as_array(x, dtype) if x.dtype.kind == "f" else x, costs)
    inputs = Inputs.checked(flat, weights, sizes * len(flat) if len(sizes) == 1 else sizes, dtype)
    start = None if init is None else getattr(init, "_start", ())
    if start is not None and [*map(np.shape, start)] != [(inputs.masses.size,), supports[:1]]:
        raise ValueError("init must be an earlier barycentre, of inputs of the same sizes")
    options = Options(epsilon=epsilon, tol=tol, max_steps=max_steps).checked(dtype)
    sides = separable_sides(cost)
    call = costs, inputs, options, start
    core = functools.partial(_barycenter, *call, debias=bool(debias), sides=sides)
    result = escalate(lambda effort: core(effort=effort), PLAIN, call)
    shape = np.shape(masses[0]) if isinstance(masses, Sequence) else np.shape(masses)[1:]
    if shape == sides:
        result = dataclasses.replace(result, mass=on_host(lambda m: m.reshape(sides), result.mass))
    return report(result)


def _as_list(cost: Any) -> list[Any]:
    """A matrix may be written as a list too."""
    if isinstance(cost, Points | Edges | Grid) or hasattr(cost, "todense") or not len(cost):
        return [cost]
    is_list = isinstance(cost[0], Points | Edges | Grid) or np.ndim(cost[0]) == 2
    return list(cost) if is_list else [cost]


def _flattened(cost: Any, masses: Any) -> Any:
    if isinstance(masses, Sequence):
        return [on_cells(cost, own) for own in masses]
    if np.ndim(masses) < 2:
        raise ValueError(f"masses must have a row for each input, not shape {np.shape(masses)}")
    return on_cells(cost, as_real("masses", masses), 1)


@program
@on_any_mesh
def _barycenter(
    costs: list[Checked],
    given: Inputs,
    options: Options,
    start: Any,
    *,
    debias: bool,
    sides: Any,
    effort: Effort,
) -> tuple[Barycenter, Array]:
    """Also whether more effort could mend it."""
    inputs, total, faults = given.resolved()
    stack, cost_faults = stacked_costs(costs, inputs.masses > 0, sides)
    reached = _reached(stack, inputs, any(map(may_forbid, costs)))
    scale, cold = _scale(stack, inputs, reached)
    epsilon = given_or(options.epsilon, _REL_EPSILON * scale)
    faults += [*cost_faults, *options.faults(), positive("epsilon", epsilon)]
    agreement = Agreement(stack.stored_if_small(), inputs, epsilon, reached, scale, cold)
    g, logs = (None, jnp.zeros_like(reached, cold.dtype)) if start is None else start
    tol = options.tolerance(cold.dtype)
    if debias:
        own, own_faults = own_cost(costs, sides)
        faults += own_faults
        tol = jnp.asarray(given_or(options.tol, DEBIASED_TOL.of(tol.dtype)), tol.dtype)
    max_steps = options.step_limit(stack, faults) * reached.any()
    if debias:
        logs, progress, excess = debiased(agreement, own, g, logs, tol, max_steps)
        unsettled = jnp.array(False)
    else:
        goal = given_or(options.tol, tol * (0.01 if tol.dtype == jnp.float64 else 0.2))
        logs, excess = jnp.zeros_like(logs), jnp.zeros_like(tol)
        goal = jnp.minimum(goal, with_margin(tol))
        progress, unsettled = agreement.solved(logs, g, goal, max_steps, effort)
    one, problem = jnp.ones_like(tol), agreement.problem(logs)
    verdict = judge_entropic(problem, progress.dual, one, tol, is_missing(options.tol))
    end, mass = (logs, progress.dual, verdict.objective), agreement.mass(logs, progress.dual)
    value = debiased_value(agreement, own, *end) if debias else agreement.value(*end)
    value += epsilon * jnp.log(total) * (0.5 if debias else 1)
    error = verdict.error + excess
    status = first_status(
        (~reached.any(), Status.INFEASIBLE),
        ((error <= verdict.tol) & verdict.resolved & jnp.isfinite(value), Status.CONVERGED),
        (progress.converged | verdict.too_coarse, Status.PRECISION_LIMIT),
        otherwise=progress.status,
        faults=faults,
    )
    numbers = total * mass, total * given.weights.sum() * value, error
    mass, value, error = poison(numbers, any_fault(faults))
    start = lax.stop_gradient((progress.dual.potentials(epsilon)[1], logs))
    found = Barycenter(
        status, progress.steps, faults, mass, value, epsilon, error, verdict.tol, start
    )
    return found, unsettled & (status != Status.CONVERGED.value)


def _reached(stack: Stack, inputs: Inputs, forbids: bool) -> Array:
    """The places of the support to which every input has an allowed pair."""
    if not forbids:
        return jnp.ones(stack.blocks.shape[0], bool)
    live = jnp.log((inputs.together > 0).astype(stack.dtype))
    nearest = lax.stop_gradient(stack).c_transform(live, 1).reshape(stack.count, -1)
    return jnp.all((nearest < jnp.inf) | (inputs.weights[:, None] == 0), 0)


def _scale(stack: Stack, inputs: Inputs, reached: Array) -> tuple[Array, Array]:
    """How much the costs vary along the support, and the inputs' potentials at the path's top.

    The spread alone would be 0 for inputs of one point.
    """
    stack, inputs = lax.stop_gradient((stack, inputs))
    even = reached / reached.sum(dtype=stack.dtype)

    def of_block(cost: Any, masses: Array) -> tuple[Array, Array]:
        spread, cold = cost.spread(even, masses, True)
        means = cost.T.spread(masses, even, True)[1]
        deviation = jnp.sum(even * abs(means - jnp.sum(even * means)))
        return jnp.nan_to_num(spread) + deviation, cold - jnp.sum(masses * cold)

    scales, cold = stack.each(of_block, inputs.masses.ravel())
    scale = jnp.sum(inputs.weights * scales, where=inputs.weights > 0)
    return jnp.where(scale > 0, scale, 1), jnp.where(inputs.together > 0, cold.ravel(), 0)
