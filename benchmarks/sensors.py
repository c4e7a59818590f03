"""Verdicts, tracking, many scans and splines on real data: `python -m benchmarks.sensors [case]`.

The peers are Open3D, small_gicp and kiss-matcher, which are installed apart.
"""

import itertools
from typing import Any

import jax
import numpy as np
from scipy.spatial import cKDTree

import jaxot
from benchmarks.harness import WITH_PEERS, data_folder, in_turn, main, measure, note, target, timed
from benchmarks.registration import open3d_described, open3d_fit
from benchmarks.shapes import (
    BUNNY_SCANS,
    KITCHEN_PAIRS,
    bunny_pair,
    bunny_scan,
    in_random_pose,
    kitchen_pair,
    lidar_sweeps,
    moved,
    pose_error,
    teapot_mesh,
    voxel_means,
)

VOXEL = 0.3  # Of the LiDAR sweeps, in metres.


def bunny_pairs() -> None:
    """The 45 pairs of bunny scans, 12,000 points each, in five sets of random poses."""
    for seed in range(25, 30):
        rows = []
        for names in itertools.combinations(BUNNY_SCANS, 2):
            x, y, truth = bunny_pair(data_folder(), *names[:: (-1) ** seed], seed)
            fit = jaxot.register(x, y)
            share = np.mean(cKDTree(y).query(fit.transform(x))[0] < 0.003)
            degrees = pose_error(fit.transform.homogeneous(), truth, x.mean(0))[0]
            rows.append((degrees < 5, bool(fit.ambiguous), abs(fit.overlap - share)))
        right, marked, off = map(np.array, zip(*rows, strict=True))
        target("right", right.sum(), at_least=28, unit="")
        target("wrong and unmarked", np.sum(~right & ~marked), at_most=0, unit="")
        target("right and marked", np.sum(right & marked), at_most=4, unit="")
        target("overlap off the share within 3 mm", off.max(), at_most=0.15, unit="")


def kitchen_anywhere() -> None:
    """The four pairs of depth scans, whole, in five random poses each."""
    random = np.random.default_rng(20)
    for pair in KITCHEN_PAIRS:
        x, y, truth = kitchen_pair(data_folder(), *pair)
        rows = []
        for _ in range(5):
            posed, back = in_random_pose(random.permutation(x), random)
            fit = jaxot.register(posed, y)
            degrees, metres = pose_error(fit.transform.homogeneous(), truth @ back, posed.mean(0))
            rows.append((degrees < 15 and metres < 0.3, bool(fit.ambiguous)))
        right, marked = np.array(rows).T
        note(f"{pair[0]} onto {pair[1]}: {right.sum()} right, {marked.sum()} marked")
        target("wrong and unmarked", np.sum(~right & ~marked), at_most=0, unit="")


def open3d_multiway(clouds: list[np.ndarray], voxel: float) -> list[np.ndarray]:
    """Each cloud described once, all pairs fitted, and a pose graph from their best tree."""
    import open3d

    steps, reach = open3d.pipelines.registration, 0.4 * voxel
    scans = [open3d_described(cloud, voxel) for cloud in clouds]
    fits = {
        (i, j): open3d_fit(scans[i], scans[j], voxel)
        for i, j in itertools.combinations(range(len(clouds)), 2)
    }
    fits = {pair: fit for pair, fit in fits.items() if fit.fitness > 0.3}
    poses, tree = {0: np.eye(4)}, set()
    while leaving := [(i, j) for i, j in fits if (i in poses) != (j in poses)]:
        i, j = max(leaving, key=lambda pair: fits[pair].fitness)
        link = fits[i, j].transformation
        poses |= {i: poses[j] @ link} if j in poses else {j: poses[i] @ np.linalg.inv(link)}
        tree.add((i, j))
    graph, nodes = steps.PoseGraph(), sorted(poses)
    graph.nodes.extend([steps.PoseGraphNode(poses[i]) for i in nodes])
    for (i, j), fit in fits.items():
        if i in poses:
            link = fit.transformation
            weight = steps.get_information_matrix_from_point_clouds(
                scans[i][0], scans[j][0], reach, link
            )
            ends = nodes.index(i), nodes.index(j)
            graph.edges.append(steps.PoseGraphEdge(*ends, link, weight, (i, j) not in tree))
    steps.global_optimization(
        graph,
        steps.GlobalOptimizationLevenbergMarquardt(),
        steps.GlobalOptimizationConvergenceCriteria(),
        steps.GlobalOptimizationOption(reach, reference_node=0),
    )
    poses = {i: node.pose for i, node in zip(nodes, graph.nodes, strict=True)}
    return [poses.get(i, np.eye(4)) for i in range(len(clouds))]


def many_scans() -> None:
    """The ten whole bunny scans, shuffled and turned, and a teapot of their size."""
    random = np.random.default_rng(20)
    scans = [bunny_scan(data_folder(), name, random) for name in random.permutation(BUNNY_SCANS)]
    teapot = teapot_mesh(data_folder())[0]
    clouds = [
        *(x for x, _ in scans),
        teapot * np.sqrt(scans[0][0].var(0).sum() / teapot.var(0).sum()),
    ]

    def worst(poses: Any) -> float:
        truths = (np.linalg.inv(scans[0][1]) @ pose for _, pose in scans)
        return max(pose_error(*pair, np.zeros(3))[0] for pair in zip(poses, truths, strict=False))

    timing = timed("register_all", lambda: jaxot.register_all(clouds), repeats=2)
    note(f"jaxot: {timing}, placed {np.int32(timing.result.placed)}")
    target(
        "worst error", worst(timing.result.transforms.homogeneous()), at_most=0.3, unit=" degrees"
    )
    if WITH_PEERS:
        peer = measure(lambda: open3d_multiway(clouds, 0.005), 0, compiles=False)
        note(f"Open3D, 5 mm voxels: {peer}, worst error {worst(peer.result):.2f} degrees")
        target("time over Open3D's", timing.best / peer.best, at_most=1)


def lidar() -> None:
    """Two sweeps of a car's LiDAR: on voxels and raw from the identity, and from any pose."""
    import kiss_matcher
    import small_gicp

    raw = lidar_sweeps(data_folder())[1::-1]
    x, y = (voxel_means(sweep, VOXEL) for sweep in raw)
    posed, eye = in_random_pose(x, np.random.default_rng(20))[0], np.eye(4)

    def gicp(x: np.ndarray, y: np.ndarray, start: np.ndarray = eye) -> np.ndarray:
        options = {"downsampling_resolution": VOXEL, "num_threads": 2}
        return small_gicp.align(y, x, init_T_target_source=start, **options).T_target_source

    def kiss() -> np.ndarray:
        matcher = kiss_matcher.KISSMatcher(kiss_matcher.KISSMatcherConfig(VOXEL))
        found, start = matcher.estimate(np.float32(posed), np.float32(y)), np.eye(4)
        start[:3] = np.c_[found.rotation, found.translation]
        return gicp(posed, y, start)

    def ours(*clouds: np.ndarray, **options: Any) -> Any:
        return lambda: jaxot.register(*clouds, **options).transform.homogeneous()

    works = {
        "on voxels": (ours(x, y, init=eye), lambda: gicp(x, y), x, 1),
        "raw": (ours(*raw, init=eye, voxel=VOXEL), lambda: gicp(*raw), x, 1.5),
        "any pose": (ours(posed, y), kiss, posed, 0.31),
    }
    for wide, (name, (mine, peer, source, goal)) in itertools.product((True, False), works.items()):
        with jax.enable_x64(wide):
            first, kind = measure(mine, 0), "float64" if wide else "float32"
            times = in_turn([mine, peer], 4)
        note(f"{name}, {kind}: {times[0]:.3f} s, first {first.first:.1f} s; peer {times[1]:.3f} s")
        apart = moved(source.mean(0), first.result) - moved(source.mean(0), peer())
        target("from the peer's pose", np.linalg.norm(apart), at_most=0.03, unit=" m")
        target("time over the peer's", times[0] / times[1], at_most=goal)


def lungs() -> None:
    """The five COPD lungs with a spline, scored on their landmarks."""
    errors = []
    for case in range(2, 7):
        lung = np.load(data_folder() / f"copd/case{case}.npz")
        warp = jaxot.register(np.float64(lung["source"]), lung["target"], model="tps").transform
        misses = warp(lung["source_landmarks"]) - lung["target_landmarks"]
        errors.append(np.linalg.norm(misses, axis=1).mean())
    target("mean error", np.mean(errors), at_most=3, unit=" mm")
    target("worst case", max(errors), at_most=5, unit=" mm")


if __name__ == "__main__":
    main("benchmarks.sensors", many_scans, untimed=(lidar, bunny_pairs, kitchen_anywhere, lungs))
