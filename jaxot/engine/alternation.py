"""The one alternation: balance a plan, update the unknowns that its cost depends on, repeat."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxot.core.numerics import ByType, matmul, ratio, roundoff
from jaxot.core.status import Status, first_status
from jaxot.core.trees import State, repeat
from jaxot.costs.forms import Form
from jaxot.engine.acceleration import Memory
from jaxot.engine.attempts import PLAIN, Task
from jaxot.engine.driver import History, Progress, stage
from jaxot.engine.implicit import differentiable, implicit
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.options import Options
from jaxot.engine.two_level import solve_from_merged

_PATIENCE = 12  # Steps without gain, near rounding, before the loop gives up. Not tuned.
_NEWTON_STEPS = 20  # For one update; a plan that needs more is taken up again. Not tuned.
_PATH_STEPS = 300  # The same along a whole path, which mostly takes under 100.
_PRODUCTS = 1000  # In the solve for a derivative. It only ends one that fails. Not tuned.
_SOLVED = ByType(float32=1e-5, float64=1e-10)  # Its remainder: as for the solves that it contains.
_FREE = ByType(float32=1e-4, float64=1e-7)  # A motion held this weakly is lost in 10 default tols.


class Tuning(NamedTuple):
    """What changes along the path. A coupling may use a record of more numbers."""

    epsilon: Array


class Iterate(NamedTuple):
    """Where the alternation stands: a plan was balanced at `planned`, and gave `unknowns`."""

    unknowns: Array
    planned: Array
    tuning: Any
    memo: Any  # What the coupling keeps of the plan, such as its potentials.
    move: Array  # From `planned` to the best unknowns for the plan. It is compared with `tol`.
    stride: Array  # From `planned` to where the next plan is balanced, acceleration included.
    held: Array  # The updates at this tuning.
    steps: Array
    status: Array
    history: History | None

    @staticmethod
    def start(unknowns: Array, tuning: Any, memo: Any, history: int | None = None) -> "Iterate":
        """Before any step."""
        (move, stride), zero = jnp.array([1, jnp.inf], unknowns.dtype), jnp.int32(0)
        status, log = jnp.int32(Status.MAX_STEPS), History.empty(history, unknowns.dtype)
        return Iterate(unknowns, unknowns, tuning, memo, move, stride, zero, zero, status, log)

    def restarted(self, tuning: Any, memo: Any) -> "Iterate":
        """The start for another coupling, with the steps so far counted."""
        fresh = Iterate.start(self.unknowns, tuning, memo)
        return fresh._replace(steps=self.steps, history=self.history)


class Balanced(NamedTuple):
    """A plan, which may be `usable` for an update and `accurate` enough to end on."""

    plan: Any
    memo: Any = None
    usable: Array | bool = True
    accurate: Array | bool = True


class Coupling(abc.ABC):
    """How an array of unknowns gives plans, and those better unknowns. Subclasses are pytrees."""

    accelerated: ClassVar[bool] = True

    def retune(self, unknowns: Array, before: Iterate) -> tuple[Any, Array | bool]:
        """The tuning for the next plan, and whether the path may end at it."""
        return before.tuning, True

    @abc.abstractmethod
    def balance(self, unknowns: Array, tuning: Any, before: Iterate, tol: Array) -> Balanced:
        """The plan, in any form that `update` takes, as accurate as unknowns within `tol` need."""

    @abc.abstractmethod
    def update(self, unknowns: Array, tuning: Any, plan: Any) -> tuple[Array, Array]:
        """The next unknowns, and the best for this plan. They differ if an optimiser lags."""

    def move(self, unknowns: Array, best: Array, plan: Any) -> Array:
        """How far the unknowns are from a fixed point."""
        return self.length(best - unknowns)

    def may_leap(self, move: Array) -> Array | bool:
        """Whether acceleration is safe after such a move."""
        return True

    def trust(self, tuning: Any) -> Array:
        """The length of the longest leap."""
        return jnp.sqrt(tuning.epsilon)

    def length(self, change: Array) -> Array:
        return jnp.sqrt(jnp.abs(jnp.sum(change * self.metric()(change))))

    def metric(self) -> Callable[[Array], Array]:
        """The matrix by which changes, or stacks of them, have lengths like the root of a cost."""
        return lambda changes: changes

    def nudged(self, unknowns: Array, change: Array) -> Array:
        """The unknowns after as much of `change` as their constraints allow."""
        return unknowns + change

    def gradient(self, unknowns: Array, end: Iterate) -> Array:
        """That of the objective, through `differentiable_plan`. Only derivatives need it."""
        raise NotImplementedError

    def whitened(self, gradient: Array, end: Iterate) -> Array:
        """A gradient in coordinates whose Hessian is near the identity, without free motions."""
        return gradient.ravel()


def newton(before: Iterate, tol: Array) -> Callable[[Problem, Progress], Progress]:
    """A stage of balancing that is a little more accurate than the last move calls for."""
    return lambda problem, progress: stage(problem, progress, _goal(before, tol), _NEWTON_STEPS)


def along_path(problem: Problem, g: Any, scale: Array, before: Iterate, tol: Array) -> Progress:
    """Likewise for a cost of this `scale` that may have leapt, from an optional potential."""
    cold = jnp.zeros_like(problem.cols.weights)
    task = Task(Options(), scale, cold, g, False, False, PLAIN)
    return solve_from_merged(task, problem.floored(), _goal(before, tol), jnp.int32(_PATH_STEPS))[0]


def _goal(before: Iterate, tol: Array) -> Array:
    return jnp.clip(0.02 * before.move, _needed(tol) / 2, 1e-2)


def judged(progress: Progress, tol: Array) -> tuple[Array, Array]:
    """Whether `newton` left a usable plan, and an accurate one. Rounding is excused."""
    stalled = progress.status == Status.PRECISION_LIMIT.value
    near = stalled & (progress.error**2 < roundoff(tol))
    return progress.converged | stalled, (progress.error <= _needed(tol)) | near


def _needed(tol: Array) -> Array:
    return jnp.clip(tol, 200 * roundoff(tol), 1e-2)


def alternate(coupling: Coupling, start: Iterate, tol: Any, max_steps: Array | int) -> Iterate:
    """Alternate down to the last tuning, and there to a fixed point. It has no derivative."""
    metric = coupling.metric()

    def advance(loop: State) -> State:
        before, planned, memory = loop.at, loop.ahead, loop.memory
        tuning, last = coupling.retune(planned, before)
        plan, memo, usable, accurate = coupling.balance(planned, tuning, before, tol)
        updated, best = coupling.update(planned, tuning, plan)
        chex.assert_equal_shape([planned, updated, best])
        ahead = updated = jnp.where(usable, updated, planned)
        move = jnp.where(usable, coupling.move(planned, best, plan), before.move)

        same = (jnp.stack(tuning) == jnp.stack(before.tuning)).all()
        if coupling.accelerated:
            memory = memory._replace(filled=(same & coupling.may_leap(move)) * memory.filled)
            memory, leap = memory.extrapolate(planned, updated, metric, coupling.trust(tuning))
            memory = memory._replace(filled=usable * memory.filled)
            ahead = jnp.where(usable, coupling.nudged(updated, leap), planned)

        last &= usable
        stuck = last & (move > 0.7 * loop.least) & (move**2 < roundoff(move))
        idle = jnp.where(stuck, loop.idle + 1, 0)
        status = first_status(
            (~jnp.isfinite(move), Status.PRECISION_LIMIT),
            (last & (move <= tol) & accurate, Status.CONVERGED),
            (idle >= _PATIENCE, Status.PRECISION_LIMIT),
            otherwise=Status.MAX_STEPS,
        )
        stride = jnp.where(usable, coupling.length(ahead - planned), jnp.inf)
        held, steps = same * before.held + usable, before.steps + 1
        log = before.history and before.history.record(
            before.steps, error=move, epsilon=tuning.epsilon
        )
        at = Iterate(updated, planned, tuning, memo, move, stride, held, steps, status, log)
        least = jnp.where(last, jnp.minimum(move, loop.least), jnp.inf)
        more = status == Status.MAX_STEPS.value
        return State(at=at, ahead=ahead, memory=memory, least=least, idle=idle, more=more)

    at, memory = start._replace(status=jnp.int32(Status.MAX_STEPS)), Memory.empty(start.unknowns)
    first = {"at": at, "ahead": at.unknowns, "memory": memory, "least": at.move + jnp.inf}
    return repeat(advance, max_steps - at.steps, **first, idle=jnp.int32(0), more=True).at


def differentiable_plan(problem: Problem, dual: Dual) -> Form:
    """The plan that `dual` balances, with the derivatives that keep it balanced."""
    return problem.plan(differentiable(problem, dual, "forward", for_plan=True))


def with_derivative(coupling: Coupling, end: Iterate, diff: str = "reverse") -> Array:
    """The unknowns, with the derivatives in coupling and tuning that keep them stationary."""
    change = implicit(_slope, _solve_slope, (coupling, end), jnp.zeros_like(end.planned), diff)
    return coupling.nudged(end.planned, change) + (end.unknowns - end.planned)


def _slope(params: tuple[Coupling, Iterate], change: Array) -> Array:
    coupling, end = params
    unknowns, pull_back = jax.vjp(lambda change: coupling.nudged(end.planned, change), change)
    return pull_back(coupling.gradient(unknowns, end))[0]


def _solve_slope(params: tuple[Coupling, Iterate], change: Array, rhs: Array) -> Array:
    """Invert the Jacobian of `_slope` by its products alone."""
    coupling, end = params
    jacobian = jax.linearize(lambda change: _slope(params, change), change)[1]
    side, whiten = jax.linearize(lambda gradient: coupling.whitened(gradient, end), rhs)
    unwhiten = jax.linear_transpose(whiten, rhs)
    size = jnp.abs(side).max()
    x = _least_solution(lambda x: whiten(jacobian(*unwhiten(x))), ratio(side, size))
    return unwhiten(x)[0] * size


def _least_solution(operator: Callable[[Array], Array], side: Array) -> Array:
    """Apply the pseudo-inverse of a symmetric operator by conjugate residuals, or give NaN.

    Conjugate gradients fail where the side pulls along a free motion, such as the turn of a ring.
    Here that part is what is `left` at the end, and is taken out of the solution.
    """
    norm, zero = jnp.linalg.norm, jnp.zeros_like(side)

    def advance(old: State) -> State:
        image = operator(old.left)
        energy, free = matmul(old.left, image), norm(image) <= _FREE.of(side.dtype) * norm(old.left)
        way, push = old.left + energy / old.energy * old.way, image + energy / old.energy * old.push
        size = ratio(matmul(old.left, push), matmul(push, push))
        along = ratio(matmul(old.left, old.x), matmul(old.left, old.left))
        x, left = old.x + jnp.where(free, -along * old.left, size * way), old.left - size * push
        solved = free | (norm(left) <= _SOLVED.of(side.dtype))
        more = ~solved & jnp.isfinite(energy)
        return State(x=x, left=left, way=way, push=push, energy=energy, solved=solved, more=more)

    first = {"x": zero, "left": side, "way": zero, "push": zero, "energy": zero[0] + jnp.inf}
    end = repeat(advance, _PRODUCTS, **first, solved=False, more=True)
    return jnp.where(end.solved, end.x, jnp.nan)
