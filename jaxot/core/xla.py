"""Loops and branches that exist only because XLA compiles the plain way badly, mostly on a CPU.

Gains over the plain way are in processor time, on a Xeon with JAX 0.10.2.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxot.core.arrays import lowest, put
from jaxot.core.habits import lenient
from jaxot.core.numerics import in_blocks
from jaxot.core.sharding import is_on_mesh
from jaxot.core.trees import State, blank

T = TypeVar("T")

LONGEST_REDUCTION = 2048  # In one kernel. From 4096 on XLA calls a library, which that cannot.
ACCELERATOR_ENTRIES = 2**25  # Of a block there: 128 MB in float32. Not measured on a device.
_LANES = 2  # Loops that share a batch. Each is compiled, so they suit two cores and no more.
_FEWEST_A_LANE = 8  # Members that make a lane worth compiling. Not tuned.


def _hoisted(compute: Callable[..., T], *like: Array) -> tuple[Callable[..., T], list[Array]]:
    """`compute` with the arrays that it closes over as its first arguments, and those arrays."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)(*like)
    jaxpr, count = traced.jaxpr, len(traced.consts)  # Holding `traced` would leak its tracers.

    def evaluate(*inputs: Array) -> T:
        outputs = jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return evaluate, traced.consts


def one_by_one(compute: Callable[[], T]) -> T:
    """`compute()`, whose members under `vmap` take turns on a CPU. It has no derivative.

    There a batched loop waits for its slowest member and falls out of the cache: 64 loops of 0 to
    200 products by a 256 x 256 matrix run 30 times as fast. Accelerators and meshes keep the batch.
    """
    evaluate, inputs = _hoisted(compute)
    if is_on_mesh(inputs):  # taking turns would make every device do every member
        return evaluate(*inputs)
    call: Any = jax.custom_batching.custom_vmap(evaluate)

    @call.def_vmap
    def batched(size: int, mapped: list[bool], *inputs: Array) -> tuple[T, Any]:
        def lane(part: np.ndarray) -> T:
            own = slice(part[0], part[-1] + 1)
            return in_turn(*(x[own] if m else x for x, m in zip(inputs, mapped, strict=True)))

        def in_lanes() -> T:
            # XLA runs loops that do not depend on each other on different threads.
            if size < _LANES * _FEWEST_A_LANE:
                return in_turn(*inputs)
            parts = map(lane, np.array_split(np.arange(size), _LANES))
            return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)

        in_turn, together = _in_turn(call, mapped), _together(evaluate, mapped)
        outputs = lax.platform_dependent(cpu=in_lanes, default=lambda: together(*inputs))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call(*inputs)


def _in_turn(call: Callable[..., T], mapped: list[bool]) -> Callable[..., T]:
    def loop(*inputs: Array) -> T:
        def member(own: list[Array]) -> T:
            return call(*(o if m else x for o, x, m in zip(own, inputs, mapped, strict=True)))

        return lax.map(member, [x if m else None for x, m in zip(inputs, mapped, strict=True)])

    return loop


def _together(call: Callable[..., T], mapped: list[bool]) -> Callable[..., T]:
    return jax.vmap(call, tuple(0 if m else None for m in mapped))


def when(needed: Array | bool, compute: Callable[[], T], otherwise: T) -> T:
    """`lax.cond`, which `vmap` runs only if some member needs it. It has no derivative.

    For 16 members that need no loop over 65,536 numbers, it takes 0.2 ms and `lax.cond` 10 ms.
    """
    if isinstance(needed, bool):
        return compute() if needed else otherwise
    evaluate, inputs = _hoisted(compute)

    def once(state: State) -> State:
        tied = lax.optimization_barrier((state.more, inputs))[1]  # or XLA moves it out of the loop
        result = lax.cond(state.more, lambda: evaluate(*tied), lambda: state.result)
        return State(more=jnp.array(False), result=result)

    return lax.while_loop(lambda s: s.more, once, State(more=needed, result=otherwise)).result


@jax.custom_batching.custom_vmap
def in_all_members(flag: Array) -> Array:
    """The flag. Under `vmap` it holds only if all members' do, so that a branch stays a branch."""
    return flag


@in_all_members.def_vmap
def _in_all_members(size: int, mapped: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_all_members(flag.all()), False


def as_one_kernel(compute: Callable[[], T], longest_reduction: float = 0) -> T:
    """`compute()`, compiled on a CPU into one kernel. It has no derivative.

    That makes `assign` twice as fast, at 64 x 64 or on `Edges`. The kernel cannot sort, scatter or
    communicate: write with `put`. It rests on an undocumented hint: see docs/devices.md.
    """
    evaluate, inputs = _hoisted(compute)
    if longest_reduction > LONGEST_REDUCTION or is_on_mesh(inputs) or not has_one_kernel():
        return evaluate(*inputs)
    return _merged(evaluate, evaluate)(*inputs)


def has_one_kernel() -> bool:
    """Whether `as_one_kernel` works here. With several devices, jit may shard without a mesh."""
    return jax.device_count() == 1 and os.environ.get("JAXOT_ONE_KERNEL") != "0" and _accepts_hint()


def _merged(on_cpu: Callable[..., T], elsewhere: Callable[..., T]) -> Callable[..., T]:
    """The hinted call. Under `vmap` the members take turns inside the one kernel."""
    on_cpu = jax.jit(on_cpu)

    @jax.custom_batching.custom_vmap
    def call(*inputs: Array) -> T:
        hinted, other = functools.partial(_hinted, on_cpu), _deferred(elsewhere, like=on_cpu)
        return lax.platform_dependent(*inputs, cpu=hinted, default=other)

    @call.def_vmap
    def batched(size: int, mapped: list[bool], *inputs: Array) -> tuple[T, Any]:
        outputs = _merged(_in_turn(on_cpu, mapped), _together(elsewhere, mapped))(*inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call


def by_platform(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *inputs: Any) -> T:
    """One of two ways to the same types, which close over no arrays. It has no derivative.

    Unlike `lax.platform_dependent`, it costs a CPU's first call nothing for the other way.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def of_leaves(function: Callable[..., T]) -> Callable[..., T]:
        return lambda *leaves: function(*jax.tree.unflatten(structure, leaves))

    own, leaves = jax.jit(of_leaves(on_cpu)), [jnp.asarray(leaf) for leaf in leaves]
    return lax.platform_dependent(*leaves, cpu=own, default=_deferred(of_leaves(elsewhere), own))


def each(function: Callable[[Array], T], items: Array, entries: int) -> T:
    """`lax.map`, for a function that goes through so many `entries`. It has no derivative.

    An accelerator takes the items in large batches.
    """
    evaluate, constants = _hoisted(function, items[0])

    def in_turn(items: Array, constants: list[Array]) -> T:
        return lax.map(functools.partial(evaluate, *constants), items)

    def in_batches(items: Array, constants: list[Array]) -> T:
        batches = -(-len(items) // max(1, ACCELERATOR_ENTRIES // entries))
        together = jax.vmap(functools.partial(evaluate, *constants))
        parts = lax.map(together, in_blocks(items, -(-len(items) // batches)))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(items)], parts)

    return by_platform(in_turn, in_batches, items, constants)


def _deferred(function: Callable[..., T], like: Any) -> Callable[..., T]:
    """`function`, traced only if it is lowered. It returns the types of the jitted `like`.

    To batch nested loops for a platform that is not in use took half of the time of tracing.
    """

    def call(*inputs: Array) -> T:
        traced = like.trace(*inputs)
        outputs = _deferred_p.bind(*inputs, function=function, types=tuple(traced.jaxpr.out_avals))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), outputs)

    return call


@lenient
def _call_deferred(*inputs: Array, function: Callable[..., Any], types: Any) -> list[Array]:
    return jax.tree.leaves(function(*inputs))


def _batch_deferred(inputs: Any, axes: Any, function: Any, types: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
    together = jax.vmap(lambda *inputs: jax.tree.leaves(function(*inputs)), tuple(axes))
    types = tuple(jax.core.ShapedArray((size, *t.shape), t.dtype, t.weak_type) for t in types)
    return _deferred_p.bind(*inputs, function=together, types=types), [0] * len(types)


_deferred_p = Primitive("jaxot_deferred")
_deferred_p.multiple_results = True
_deferred_p.def_impl(_call_deferred)
_deferred_p.def_abstract_eval(lambda *_, function, types: types)
batching.primitive_batchers[_deferred_p] = _batch_deferred
mlir.register_lowering(_deferred_p, mlir.lower_fun(_call_deferred))


def _hinted(function: Callable[..., T], *inputs: Array) -> T:
    from jax.experimental.xla_metadata import set_xla_metadata  # late, since it may go away

    def reading_all(*inputs: Array) -> tuple[T, Array]:
        """XLA aborts on an input that it finds unused, so one more output depends on each."""
        firsts = (lax.slice(x, (0,) * x.ndim, (1,) * x.ndim).reshape(()) for x in inputs)
        return function(*inputs), functools.reduce(lax.add, map(jnp.float32, firsts))

    if not all(x.size for x in inputs):
        return function(*inputs)
    outputs = jax.jit(reading_all)(*lax.optimization_barrier(inputs))  # A constant goes unused too.
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")[0]


@functools.cache
def _accepts_hint() -> bool:
    """Whether a hinted loop of reductions and updates compiles, and gives the right answer."""

    def loop(values: Array) -> Array:
        def mend(values: Array) -> Array:
            return put(values, lax.convert_element_type(lowest(values), np.int32), 2)

        return lax.while_loop(lambda values: lowest(values) < 2, mend, values)

    def probe() -> bool:
        values = np.arange(4 * LONGEST_REDUCTION, dtype=np.float32)
        with jax.default_device("cpu"):
            return np.array_equal(jax.jit(lambda v: _hinted(loop, v))(values), values.clip(2))

    with ThreadPoolExecutor() as pool:  # Another thread is outside the caller's trace.
        trial = pool.submit(probe)
    return trial.exception() is None and trial.result()


# Together they halve the time to compile. Newer XLA lacks the first, and the rest save a fifth.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
}


@functools.cache
def quick_options() -> dict[str, Any] | None:
    """Options that cut a CPU's time to compile: those that this XLA has and XLA_FLAGS leaves."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None, compiler_options={name: _QUICK[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return None
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _QUICK.items() if name not in flags and is_known(name)}


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def isolated(function: Callable[[Any], T], inputs: Any) -> T:
    """`function(inputs)`, fused with nothing else, so that every program rounds it alike.

    Without it, costs that were computed anew broke a plan's tolerance in 4 of 600 hard problems.
    """
    always, compute = lax.optimization_barrier(jnp.array(True)), jax.jit(function)
    return lax.cond(always, compute, lambda inputs: blank(compute, inputs), inputs)


@isolated.defjvp
@lenient
def _isolated_jvp(function: Callable[[Any], T], primals: Any, tangents: Any) -> tuple[T, T]:
    return isolated(function, *primals), jax.jvp(function, primals, tangents)[1]
