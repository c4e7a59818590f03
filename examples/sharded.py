"""The gradient of the divergence, with the rows of its kernels spread over devices.

    python examples/sharded.py                      # one process
    python examples/sharded.py 127.0.0.1:7700 2 0   # the first of two; give the second 1 for 0

On a CPU it makes four virtual devices in all.
"""

import sys
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxot


def main(coordinator: str | None = None, processes: str = "1", process: str = "0") -> None:
    jax.config.update("jax_num_cpu_devices", max(1, 4 // int(processes)))
    if coordinator:
        jax.distributed.initialize(
            coordinator,
            int(processes),
            int(process),
            coordinator_bind_address=coordinator,
            cluster_detection_method="deactivate",
        )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    random = np.random.default_rng(0)
    x = random.uniform(size=(128 * mesh.size, 3)).astype(np.float32)
    y = random.normal(0.6, 0.25, size=(400, 3)).astype(np.float32)
    rows = jax.device_put(x, NamedSharding(mesh, PartitionSpec("rows")))

    step = jax.jit(jax.value_and_grad(jaxot.divergence))
    programs: list[Any] = [step.lower(cloud, y).compile() for cloud in (rows, x)]
    (value, gradient), (expected, expected_gradient) = programs[0](rows, y), programs[1](x, y)
    memory = [program.memory_analysis().temp_size_in_bytes / 1e6 for program in programs]
    print(f"{mesh.size} devices: divergence {value:.6f} with {memory[0]:.1f} MB on each")
    print(f"one device: divergence {expected:.6f} with {memory[1]:.1f} MB")

    assert abs(float(value) - float(expected)) < 1e-5 and memory[0] < 2 * memory[1] / mesh.size
    for shard in gradient.addressable_shards:
        np.testing.assert_allclose(
            shard.data, np.asarray(expected_gradient)[shard.index], atol=1e-6
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
