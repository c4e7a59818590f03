"""How many kernels the main calls compile into, which the time of a first call goes with.

A kernel is a fusion in XLA's optimised program for a CPU. Each call is counted under `jit`, with
one answer kept, so the count holds every remedy that a plain call compiles only at need.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

import jaxot
from benchmarks.compare import record
from benchmarks.harness import main, note


class Program(NamedTuple):
    call: Callable[..., Array]
    shapes: tuple[tuple[int, int], ...]
    dtype: str


PROGRAMS = {
    "solve": Program(
        lambda x, y: jaxot.solve(jaxot.Points(x, y), epsilon=0.01).value,
        ((1000, 3), (1000, 3)),
        "float32",
    ),
    "assign": Program(lambda cost: jaxot.assign(cost).cols, ((100, 50),), "float32"),
    "register": Program(
        lambda x, y: jaxot.register(x, y).transform.matrix, ((40_097, 3), (40_256, 3)), "float64"
    ),
}


def count(program: Program) -> int:
    """The program's kernels, whether or not XLA_FLAGS asks for a quick compilation."""
    options: dict[str, int] = {"xla_backend_optimization_level": 0}  # The same fusions, sooner.
    if jax.__version_info__ < (0, 11):  # The older emitters leave lone operations unfused.
        options["xla_cpu_use_fusion_emitters"] = True
    with jax.enable_x64(program.dtype == "float64"), jax.default_device("cpu"):
        inputs = (jax.ShapeDtypeStruct(shape, program.dtype) for shape in program.shapes)
        text = jax.jit(program.call).lower(*inputs).compile(options).as_text()
    assert text is not None
    return text.count(" fusion(")


def kernels() -> None:
    """solve(Points) at 1,000; assign at 100 x 50; register at the sizes of the bunny scans"""
    for name, program in PROGRAMS.items():
        found = count(program)
        note(f"{name}: {found} kernels")
        record(name, "kernels", found)


if __name__ == "__main__":
    main("benchmarks.kernels", kernels)
