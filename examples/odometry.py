"""Follow a sensor through a sequence of sweeps, and draw its path over the map that they make.

python examples/odometry.py path.png                   # a simulated laser scanner in a hall
python examples/odometry.py path.png 0.3 sweep*.bin    # your own sweeps, on voxels of this size
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxot


def odometry(sweeps: list[np.ndarray], voxel: float) -> list[np.ndarray]:
    """The homogeneous pose of each sweep in the frame of the first."""
    poses = [step := np.eye(sweeps[0].shape[1] + 1)]
    for number, sweep in enumerate(sweeps[1:]):
        fit = jaxot.register(sweep, sweeps[number], init=step, voxel=voxel, max_distance=5 * voxel)
        if fit.ambiguous:  # Coast on the last step.
            print(f"sweep {number + 1}:", "; ".join(fit.doubts.words()))
        else:
            step = np.asarray(fit.transform.homogeneous(), float)
        poses.append(poses[-1] @ step)
    return poses


def simulated_sweep(x: float, y: float, heading: float, rng: np.random.Generator) -> np.ndarray:
    """250 rays in a hall of 24 by 16 metres with five pillars, with 1 cm of noise."""
    angles = np.linspace(0, 2 * np.pi, 250, endpoint=False)
    rays = np.c_[np.cos(angles + heading), np.sin(angles + heading)]
    ranges = 1 / (rays / (np.copysign([12, 8], rays) - (x, y))).max(1)
    for pillar in np.array([(0, 0), (-9.5, 5), (9, 5.5), (10, -4), (-3, -6.5)]) - (x, y):
        along = rays @ pillar
        inside = 0.8**2 - pillar @ pillar + along**2
        hit = (inside > 0) & (along > 0)
        ranges[hit] = np.minimum(ranges, along - np.sqrt(np.abs(inside)))[hit]
    ranges += rng.normal(scale=0.01, size=len(ranges))
    return ranges[:, None] * np.c_[np.cos(angles), np.sin(angles)]


def main(picture: str | None = None, voxel: str = "0.1", *files: str) -> None:
    if files:
        sweeps = [jaxot.io.read_points(file) for file in files]
    else:
        rng, turn = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 61)
        loop = zip(7 * np.sin(turn), -4 * np.cos(turn), turn, strict=True)
        sweeps = [simulated_sweep(*pose, rng) for pose in loop]
    poses = odometry(sweeps, float(voxel))
    path = np.array([pose[:2, -1] for pose in poses])
    length, gap = np.linalg.norm(np.diff(path, axis=0), axis=1).sum(), np.linalg.norm(path[-1])
    print(f"travelled {length:.1f}, and ended {gap:.2f} from the start")
    assert files or gap < 0.01 * length  # The simulated path is a loop.

    for sweep, pose in zip(sweeps, poses, strict=True):
        seen = sweep[:: len(sweep) // 2000 + 1] @ pose[:2, :-1].T + pose[:2, -1]
        plt.plot(*seen.T, ".", color="0.5", markersize=1)
    plt.plot(*path.T, ".-", color="C3")
    plt.axis("equal")
    if picture:
        plt.savefig(picture, dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    main(*sys.argv[1:])
