"""`jaxot demo`: hide a generated shape in another pose, and find it again."""

import dataclasses
from argparse import Namespace

import numpy as np

import jaxot
from jaxot.cli.clouds import describe
from jaxot.cli.outputs import PLOTTED_STEPS, Outcome, entry
from jaxot.cli.progress import SOLVING, Begin

POINTS, _DEGREES, _AXIS, _SHIFT = 1500, 120, (2 / 7, 3 / 7, 6 / 7), (3.0, 1.0, -0.5)


def sea_shell(size: int, rng: np.random.Generator) -> np.ndarray:
    """Points spread at random over a ribbed tube that widens as it winds."""
    growth = np.sqrt(rng.uniform(0.01, 1, size))  # The area grows as the square.
    wind, around = np.log(growth) / 0.15, rng.uniform(0, 2 * np.pi, size)
    tube = 0.4 * (1 + 0.15 * np.cos(12 * wind))  # Without ribs, the shell could slide along itself.
    reach = growth * (1 + tube * np.cos(around))
    height = growth * (tube * np.sin(around) - 0.5)
    return np.stack([reach * np.cos(wind), reach * np.sin(wind), height], axis=1)


def demo(arguments: Namespace, begin: Begin) -> Outcome:
    """Register a shell to a turned, moved and shuffled copy, and compare with the true pose."""
    rng, angle, cross = np.random.default_rng(0), np.radians(_DEGREES), np.cross(np.eye(3), _AXIS)
    turn = np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
    target = sea_shell(POINTS, rng)
    source = rng.permutation((target - _SHIFT) @ turn)
    begin(SOLVING)
    result = jaxot.register(source, target, history=PLOTTED_STEPS)

    outcome = describe(source, target, result, one_to_one=True)
    pose = outcome.fields["matrix"]
    degrees = np.degrees(2 * np.arcsin(min(np.linalg.norm(pose[:3, :3] - turn) / np.sqrt(8), 1)))
    shift = np.linalg.norm(pose[:3, 3] - _SHIFT)
    return dataclasses.replace(
        outcome,
        fields=outcome.fields | {"rotation_error_degrees": degrees, "translation_error": shift},
        summary=[
            entry("task", f"a sea shell, turned {_DEGREES} degrees, moved by {_SHIFT}, shuffled"),
            *outcome.summary,
            entry("pose error", f"{degrees:.2g} degrees, {shift:.2g} in translation"),
        ],
    )
