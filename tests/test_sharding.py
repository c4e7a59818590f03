"""Rows and batches spread over four virtual devices, and over two processes."""

import json
import os
import socket

import pytest
from checks import ROOT, run_together

N = 200
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}
AXES = "Auto", "Explicit"
BY_ROWS = [f"{program} {axes}" for program in ("dense", "divergence") for axes in AXES]
BLOCKWISE = ["blockwise points Auto", "blockwise divergence Explicit", "gromov"]


@pytest.fixture(scope="module")
def seen():
    return json.loads(run_together(ENVIRONMENT, [ROOT / "tests/sharded_programs.py"])[0])


def test_sharded_programs_give_the_answers_of_one_device_in_a_share_of_its_memory(seen):
    for name in BY_ROWS + BLOCKWISE:
        assert seen[name]["error"] < 1e-7, name
        assert seen[name]["memory"] < (0.7 if name in BLOCKWISE else 0.6), name
        assert seen[name]["largest array"] <= N * (64 if name in BLOCKWISE else N) / 4, name
        assert 0 < seen[name]["largest message"] <= 5 * N, name  # a cloud with its norms
    assert seen["eager"]["error"] < 1e-7 and seen["eager"]["rows of a shard"] == N / 4
    assert seen["assignment"]["error"] < 1e-12
    assert all(seen["shard_map"][f"gradient {side}"] < 1e-7 for side in ("inside", "outside"))
    batch = seen["registrations"]
    assert batch["error"] < 1e-7 and batch["memory"] < 0.6
    assert batch["largest message"] <= 1  # only whether a loop goes on


def test_two_processes_agree_with_one_device():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    commands = [[ROOT / "examples/sharded.py", address, "2", process] for process in "01"]
    assert all(
        "4 devices" in printed for printed in run_together(ENVIRONMENT, *commands, timeout=240)
    )
