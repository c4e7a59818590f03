"""The result of entropic transport."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.balancing.pattern import within
from jaxot.core.buckets import bucket, cut, cut_both, cut_vectors, is_plain, padded
from jaxot.core.checks import as_real
from jaxot.core.habits import lenient
from jaxot.core.status import Status
from jaxot.core.trees import pytree
from jaxot.core.xla import isolated
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense, Form, Sparse
from jaxot.costs.padding import cut_form
from jaxot.costs.space import Space
from jaxot.engine.driver import History
from jaxot.engine.kernel import Dual, Problem, softened
from jaxot.transport.plans import PlanResult, for_each_member


def written_out(cost: Form) -> Form:
    """Few costs between points as a matrix, with the same bits for a solver and for its result."""
    small = isinstance(cost, Blockwise) and cost.is_storable
    return isolated(Blockwise.stored, cost) if small else cost


@pytree
class Solution(PlanResult):
    """The plan `P = a b^T exp((f + g - C) / epsilon)` and what is known of it.

    Attributes:
        f: (n,) row potential; 0 for padding. Without `rho`, `<a, f> = <b, g>`.
        g: (m,) column potential.
        epsilon: the regularisation that was used.
        value: `<P, C> + epsilon KL(P | a b^T)`, with the penalties of `rho` if there are any.
        marginal_error: the L1 error of both marginals of `plan()` over the mass that moves.
        tol: the tolerance that was applied.
        dropped_mass: a bound on the share of mass on pairs outside a moving support, else 0.
        history: error, step size and epsilon at each step, if asked for.
    """

    epsilon: Array
    value: Array
    marginal_error: Array
    tol: Array
    dropped_mass: Array
    history: History | None
    _problem: Problem = dataclasses.field(repr=False)
    _whole: Form | None = dataclasses.field(repr=False)
    """The cost of all pairs, if the problem has only a support."""
    _space: Space | None = dataclasses.field(repr=False)
    _blocks: Array | None = dataclasses.field(repr=False)
    _dual: Dual = dataclasses.field(repr=False)

    @property
    def transport_cost(self) -> Array:
        """`<P, C>`."""
        return self._worker()._transport_cost()

    @for_each_member
    def _transport_cost(self) -> Array:
        return self._matrix(lambda cost: cost).sum(1).sum()

    def log_plan(self) -> Array:
        """The logarithm of the (n, m) plan. It is -inf only for forbidden pairs and padding."""
        return self._written_out(Solution._logarithms)

    @for_each_member
    def _logarithms(self) -> Array:
        problem, (f, g, s, t) = self._problem, self._dual
        rows, cols = (
            jnp.where(side.live, jnp.log(jnp.where(side.live, side.weights, 1)) + scaling, -jnp.inf)
            for side, scaling in ((problem.rows, s), (problem.cols, t))
        )
        cost = written_out(self._all_pairs)
        logs = cost.log_kernel(f, g, self.epsilon).map(lambda k, u, v: k + (u + v), rows, cols)
        if self._blocks is not None:
            ends = jnp.split(self._blocks, [len(f)])
            logs = logs.map(
                lambda entry, u, v: entry + jnp.where(u[0] == v[0], 0, u[1] + v[1]) / self.epsilon,
                *zip(ends, self._separation(), strict=True),
            )
        return logs.todense(-jnp.inf) if isinstance(logs, Sparse) else logs.todense()

    def _separation(self) -> tuple[Array, Array]:
        """What `f` and `g` add to the plan's potentials, to make pairs between blocks vanish."""
        f, g = self._dual.potentials(self.epsilon)
        return lax.stop_gradient((self.f - f, self.g - g))

    @property
    def _all_pairs(self) -> Form:
        return self._problem.cost if self._whole is None else self._whole

    def map(self, x_new: ArrayLike) -> Array:
        """Where the plan would send each of (k, d) points, on average. It needs `Points`."""
        return self._at(x_new, Solution._destinations)

    def potential(self, x_new: ArrayLike) -> Array:
        """What `f` would be at each of (k, d) points. It needs `Points`."""
        return self._at(x_new, Solution._potentials)

    @lenient
    def _at(self, x_new: ArrayLike, method: Callable[..., Array]) -> Array:
        if self._space is None:
            raise ValueError("map() and potential() need a solution between Points")
        x, batch, d = as_real("x_new", x_new), self.status.shape, self._space.origin.shape[-1]
        on_line = d == 1 and x.ndim == 1
        is_one = x.shape == (d,) and not on_line
        x = x[:, None] if on_line else x[None] if is_one else x
        if x.shape[-1:] != (d,) or x.ndim < 2 or x.shape[:-2] not in ((), batch):
            raise ValueError(f"x_new must have shape (k, {d}), not {np.shape(x_new)}")
        x, space, worker = self._space.entered(x), self._space, self._worker(x)
        if worker is self:
            found = method(self, jnp.broadcast_to(x, batch + x.shape[-2:]), space)
        else:
            space = Space(space.origin, padded(space.targets, len(worker.g)))
            found = cut(method(worker, padded(x, bucket(len(x))), space), len(x))
        if on_line and found.shape[len(batch) + 1 :] == (1,):
            return found[..., 0]
        return found.squeeze(len(batch)) if is_one else found

    @for_each_member
    def _destinations(self, x: Array, space: Space) -> Array:
        cost, cols = self._from(x), self._problem.cols
        g = self._dual.g + (0 if self._blocks is None else self._separation()[1])
        y = cost.y if space.targets is None else jnp.where(cols.live[:, None], space.targets, 0)
        places = softened(cost, cols, g, self._dual.t, self.epsilon, y)[1]
        return (places + space.origin[1]) + space.origin[0] if x.shape[1] == y.shape[1] else places

    @for_each_member
    def _potentials(self, x: Array, space: Space) -> Array:
        """One of the plan's own rows goes along, to fix the constant."""
        rows, cols, whole = self._problem.rows, self._problem.cols, cast(Blockwise, self._all_pairs)
        known = lax.argmax(rows.weights, 0, jnp.int32)
        cost = self._from(jnp.concatenate([x, whole.x[known][None]]))
        softmin = softened(cost, cols, self.g, jnp.zeros_like(self.g), self.epsilon)[0]
        # With `mass` that row may be held below its soft minimum, and the constant is right as is.
        anchor = softmin[-1] if rows.is_separable else self.f[known]
        rises = rows.extended(softmin[:-1] - anchor, self.f - self.f[known], self.epsilon)
        return self.f[known] + rises

    def _from(self, x: Array) -> Blockwise:
        whole = cast(Blockwise, self._all_pairs)
        return Blockwise(x, whole.y, whole.metric, whole.constants)

    def _in(self, space: Space | None) -> "Solution":
        """With the way from the caller's points to its own."""
        result = copy.copy(self)
        moved = jax.device_put if is_plain(space) else jnp.asarray  # which compiles for each shape
        object.__setattr__(result, "_space", jax.tree.map(moved, space))
        return result

    def _unpadded(self, n: int, m: int, slots: int | None, given: Any = None) -> "Solution":
        """With the shapes that it has under `jit`, so that it can start a loop there.

        A JAX array that was `given` as the cost gives the same plan as a copy, and is kept instead.
        """
        problem, (f, g, s, t), blocks = self._problem, self._dual, self._blocks
        sides = (problem.rows, f, s), (problem.cols, g, t)
        (rows, f, s), (cols, g, t) = map(cut_vectors, sides, (n, m))
        is_given = isinstance(given, Array) and isinstance(problem.cost, Dense)
        cost = Dense(given) if is_given else cut_form(problem.cost, n, m, slots)
        problem = Problem(cost, rows, cols, problem.epsilon)
        blocks = None if blocks is None else cut_both(blocks, len(self.f), n, m)
        whole, dual = self._whole and cut_form(self._whole, n, m), Dual(f, g, s, t)
        return self._cut(n, m, _problem=problem, _whole=whole, _blocks=blocks, _dual=dual)

    def _listed(self) -> Form:
        return self._problem.cost

    def _matrix(self, times: Callable[[Array], Array] | None = None) -> Form:
        """Costs between points are computed anew, so that results stay small."""
        problem = self._problem.on(written_out(self._problem.cost))
        return within(self._blocks, problem).plan(self._dual, times)

    def _weights(self) -> tuple[Array, Array]:
        return self._problem.weights

    def _advice(self, status: Status) -> str:
        if status == Status.SUPPORT_TOO_SMALL:
            # What a support drops falls about as exp(-reach / epsilon), and k grows with reach.
            shrink = jnp.log(jnp.clip(self.dropped_mass, self.tol, 0.5)) / jnp.log(self.tol) / 1.5
            return (
                f"up to {self.dropped_mass:.3g} of the mass lies outside the support, against a "
                f"tolerance of {self.tol:.3g}; try epsilon={shrink * self.epsilon:.3g}, or a "
                f"support {shrink**-1.5:.0f} times as large"
            )
        return (
            f"{super()._advice(status)} (marginal error {self.marginal_error:.3g} against "
            f"{self.tol:.3g} after {self.steps} steps, at epsilon {self.epsilon:.3g})"
        )
