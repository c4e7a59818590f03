"""Register two noisy, partly overlapping scans of a generated shell, and draw the result.

python examples/plot_registration.py docs/registration.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

import jaxot
from jaxot.cli.demo import sea_shell


def scan(rng: np.random.Generator, side: int) -> np.ndarray:
    """Fresh points of the shell, less one side, with noise and a few strays."""
    points = sea_shell(4000, rng)
    points = points[np.argsort(side * points[:, 0])[:3400]]
    strays = rng.uniform(points.min(axis=0), points.max(axis=0), (100, 3))
    return np.concatenate([points + rng.normal(scale=0.003, size=points.shape), strays])


def main(picture: str | None) -> None:
    rng = np.random.default_rng(0)
    turn = Rotation.from_euler("xyz", (25, 15, -110), degrees=True)
    source = turn.inv().apply(scan(rng, side=1)) + np.array([-1.9, 0.3, 0])
    target = scan(rng, side=-1)

    result = jaxot.register(source, target).check()

    assert isinstance(result.transform, jaxot.Rigid)
    degrees = np.degrees((Rotation.from_matrix(result.transform.matrix) * turn.inv()).magnitude())
    print(f"rotation error {degrees:.2f} degrees, overlap {result.overlap:.0%}")
    assert degrees < 2
    before, after = jaxot.plot.before_and_after(source, target, result)
    before.set_axis_off()
    after.set_axis_off()
    if picture:
        plt.savefig(picture, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
