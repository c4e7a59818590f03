"""Registration beside pycpd and Open3D: `python -m benchmarks.registration [case ...]`.

The cases that use Open3D need it installed, with Debian's libusb-1.0-0 and libgl1.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
import pycpd

import jaxot
from benchmarks.harness import (
    WITH_PEERS,
    Timing,
    data_folder,
    in_turn,
    main,
    measure,
    note,
    peak_gigabytes,
    recorded,
    target,
    timed,
)
from benchmarks.shapes import (
    KITCHEN_PAIRS,
    bunny_mesh,
    cropped_pair,
    degrees_between,
    kitchen_pair,
    laser_pair,
    padded,
    pose_error,
    posed_scan,
    teapot_mesh,
    turned_copy,
    voxel_means,
)

POSES = 20
LASER_PAIRS, LASER_RAYS = 909, 180
PAPER = {"search": "local", "partial": False}


def paper_error(result: jaxot.Registration, x: np.ndarray, y: np.ndarray) -> float:
    """The sum of squared distances of matched pairs, which must be one to one."""
    matches = np.asarray(result.check().matches)
    assert len(set(matches)) == len(x) and matches.min() == 0
    return float(np.sum((np.asarray(result.transform(x)) - y[matches]) ** 2))


def teapot_copy(n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    return turned_copy(random.permutation(teapot_mesh(data_folder())[0])[:n], 30, random)


def cpd_rotation(x: np.ndarray, y: np.ndarray, **options: Any) -> np.ndarray:
    return pycpd.RigidRegistration(X=y, Y=x, **options).register()[1][1].T


def cpd_time(pairs: list[tuple[np.ndarray, ...]]) -> float:
    """pycpd's time on the pairs, at its default tolerance: a looser one misses some turns."""
    timing = measure(lambda: [cpd_rotation(x, y) for x, y, _ in pairs], 0, compiles=False)
    worst = max(map(degrees_between, timing.result, (pair[2] for pair in pairs)))
    note(f"pycpd: {timing}, worst error {worst:.2g} degrees")
    return timing.best


def teapot() -> None:
    """2,500 teapot points turned 30 degrees."""
    x, y, turn = teapot_copy(2500)
    peer = cpd_time([(x, y, turn)]) if WITH_PEERS else None
    for name, options in (("local, all mass", PAPER), ("default options", {})):
        timing = timed(name, lambda options=options: jaxot.register(x, y, **options))
        error = np.sum((timing.result.transform(x) - y[timing.result.matches]) ** 2)
        note(f"jaxot, {name}: {timing}")
        target("the paper's error", float(error), at_most=1e-4, unit="")
        if peer:
            target("speed over pycpd", peer / timing.best, at_least=10)


def whole_teapot() -> None:
    """All 41,472 teapot points turned 30 degrees, one to one."""
    x, y, _ = teapot_copy(41472)
    timing = timed("local, all mass", lambda: jaxot.register(x, y, **PAPER), repeats=2)
    note(f"jaxot: {timing}")
    target("the paper's error", paper_error(timing.result, x, y), at_most=1e-4, unit="")
    target("peak memory", peak_gigabytes(), at_most=2, unit=" GB")
    if WITH_PEERS:
        target("speed over pycpd on 2,500", cpd_time([teapot_copy(2500)]) / timing.best, at_least=1)


def batch() -> None:
    """64 pairs of 256 teapot points turned 30 degrees, local search."""
    pairs = [teapot_copy(256, seed) for seed in range(64)]
    xs, ys, turns = (np.stack(part) for part in zip(*pairs, strict=True))
    peer = cpd_time(pairs) if WITH_PEERS else None
    for partial in (False, True):

        def rotation(x: jax.Array, y: jax.Array, partial: bool = partial) -> Any:
            return jaxot.register(x, y, search="local", partial=partial)

        one, many = jax.jit(rotation), jax.jit(jax.vmap(rotation))
        calls = lambda one=one: [one(x, y) for x, y, _ in pairs], lambda many=many: many(xs, ys)
        firsts = [measure(call, 0) for call in calls]
        times = in_turn(calls, 20 if WITH_PEERS else 5)
        loop, mapped = (
            recorded(f"partial={partial}, {way}", first._replace(best=best))
            for way, first, best in zip(("loop", "vmap"), firsts, times, strict=True)
        )
        worst = max(map(degrees_between, mapped.result.check().transform.matrix, turns))
        note(f"partial={partial}: vmap {mapped}, loop {loop}")
        target("worst error", worst, at_most=0.01, unit=" degrees")
        target("speed over the loop", loop.best / mapped.best, at_least=1)
        if peer:
            target("speed over pycpd", peer / mapped.best, at_least=5)


def optimizers() -> None:
    """500 teapot points turned 30 degrees, by SVD and by gradient."""
    x, y, _ = teapot_copy(500)
    closed = jaxot.register(x, y, **PAPER).transform.matrix
    for name, optimizer in (("adam", optax.adam(0.05)), ("lbfgs", optax.lbfgs())):
        timing = timed(name, lambda o=optimizer: jaxot.register(x, y, optimizer=o, **PAPER))
        note(f"{name}: {timing}")
        apart = degrees_between(timing.result.check().transform.matrix, closed)
        target("apart from SVD", apart, at_most=0.01, unit=" degrees")


def open3d_described(points: np.ndarray, voxel: float | None, normals: bool = True) -> tuple:
    """The whole cloud, with normals if it is to be a target; its voxels; and their FPFH."""
    import open3d

    near = open3d.geometry.KDTreeSearchParamHybrid
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    coarse = features = None
    if voxel is not None:
        coarse = cloud.voxel_down_sample(voxel)
        coarse.estimate_normals(near(2 * voxel, 30))
        features = open3d.pipelines.registration.compute_fpfh_feature(coarse, near(5 * voxel, 100))
    if normals:
        cloud.estimate_normals(near(0.002, 30))
    return cloud, coarse, features


def open3d_fit(source: tuple, target: tuple, voxel: float | None) -> Any:
    """RANSAC on voxels (or no search, without), then point-to-plane ICP on all points."""
    import open3d

    steps, start, reach = open3d.pipelines.registration, np.eye(4), 0.02
    clouds, coarse, features = zip(source, target, strict=True)
    if voxel is not None:
        checks = [
            steps.CorrespondenceCheckerBasedOnEdgeLength(0.9),
            steps.CorrespondenceCheckerBasedOnDistance(1.5 * voxel),
        ]
        fit, stop = steps.TransformationEstimationPointToPoint(), steps.RANSACConvergenceCriteria()
        start = steps.registration_ransac_based_on_feature_matching(
            *coarse, *features, True, 1.5 * voxel, fit, 3, checks, stop
        ).transformation
        reach = 0.4 * voxel
    return steps.registration_icp(
        *clouds, reach, start, steps.TransformationEstimationPointToPlane()
    )


def open3d_pipeline(x: np.ndarray, y: np.ndarray, voxel: float | None) -> np.ndarray:
    scans = open3d_described(x, voxel, normals=False), open3d_described(y, voxel)
    return np.asarray(open3d_fit(*scans, voxel).transformation)


def scan_trials(name: str, label: str, solve: Callable[..., Any]) -> tuple[np.ndarray, ...]:
    """Errors in degrees and in millimetres, and times, over the random poses of a scan."""
    rows = []
    for seed in range(POSES):
        x, y, truth = posed_scan(data_folder(), name, seed)
        timing = measure(lambda x=x, y=y: solve(x, y), repeats=0, compiles=False)
        apart = np.asarray(timing.result) - truth
        shift = np.linalg.norm(apart[:3, :3] @ x.mean(0) + apart[:3, 3])
        rows.append(
            (degrees_between(timing.result[:3, :3], truth[:3, :3]), 1e3 * shift, timing.best)
        )
    degrees, millimetres, times = np.array(rows).T
    note(
        f"{label}: {np.sum(degrees < 0.5)} of {POSES} within 0.5 degrees, median error "
        f"{np.median(degrees):.3f}, median time {np.median(times):.3f} s, first {times[0]:.3g} s"
    )
    return degrees, millimetres, times


def homogeneous(x: np.ndarray, y: np.ndarray) -> jax.Array:
    return jaxot.register(x, y).check().transform.homogeneous()


def our_trials(name: str) -> tuple[np.ndarray, ...]:
    degrees, millimetres, times = scan_trials(name, "jaxot", homogeneous)
    recorded("the median pose", Timing(float(np.median(times)), times[0], None))
    return degrees, millimetres, times


def open3d_trials(name: str) -> list[tuple[np.ndarray, ...]]:
    return [
        scan_trials(name, label, lambda x, y, voxel=voxel: open3d_pipeline(x, y, voxel))
        for label, voxel in (("Open3D, 3 mm voxels", 0.003), ("Open3D, 5 mm voxels", 0.005))
    ]


def bunny_045() -> None:
    """The whole scans bun045 and bun000, from random poses."""
    degrees, millimetres, times = our_trials("bun045")
    target("worst rotation", degrees.max(), at_most=0.15, unit=" degrees")
    target("worst shift", millimetres.max(), at_most=0.5, unit=" mm")
    if not WITH_PEERS:
        return
    peer = min(
        np.median(trial[2]) for trial in open3d_trials("bun045") if np.median(trial[0]) < 0.15
    )
    target("time over Open3D's", np.median(times) / peer, at_most=1.5)


def bunny_090() -> None:
    """The whole scans bun090 and bun000, which overlap by 45%, from random poses."""
    degrees = our_trials("bun090")[0]
    target("within 0.5 degrees", np.sum(degrees < 0.5), at_least=19, unit=f" of {POSES}")
    if WITH_PEERS:
        open3d_trials("bun090")


def icp_alone() -> None:
    """Open3D's point-to-plane ICP on bun045, with no search for the pose."""
    scan_trials("bun045", "Open3D", lambda x, y: open3d_pipeline(x, y, None))


def cluttered() -> None:
    """1,000 points a side from a mesh: any pose, 1% noise, 20% outliers, 70% overlap."""
    for name, mesh in (("bunny", bunny_mesh), ("teapot", teapot_mesh)):
        pairs = [cropped_pair(*mesh(data_folder()), seed) for seed in range(POSES)]
        results = [jaxot.register(x, y) for x, y, _ in pairs]
        turns = [pair[2] for pair in pairs]
        right = np.array([*map(degrees_between, (r.transform.matrix for r in results), turns)]) < 3
        marked = np.array([result.ambiguous for result in results])
        note(f"{name}: {right.sum()} within 3 degrees, {marked.sum()} marked ambiguous")
        if name == "bunny":
            target("right", right.sum(), at_least=19, unit=f" of {POSES}")
            target("marked ambiguous", marked.sum(), at_most=1, unit=f" of {POSES}")
        else:
            target("right or marked", np.sum(right | marked), at_least=18, unit=f" of {POSES}")


def cluttered_pycpd() -> None:
    """pycpd on the pairs of `cluttered`, which takes some minutes."""
    for name, mesh in (("bunny", bunny_mesh), ("teapot", teapot_mesh)):
        pairs = [cropped_pair(*mesh(data_folder()), seed) for seed in range(POSES)]
        peer = [degrees_between(cpd_rotation(x, y, w=0.2), turn) for x, y, turn in pairs]
        note(f"{name}: {np.sum(np.array(peer) < 3)} within 3 degrees")


def units() -> None:
    """The scans and the cluttered pairs in other units, and moved by 5e6."""
    pairs = [posed_scan(data_folder(), name, 0) for name in ("bun045", "bun090")]
    for mesh in (bunny_mesh, teapot_mesh):
        pairs += [cropped_pair(*mesh(data_folder()), seed) for seed in range(POSES)]
    worst = 0.0
    for x, y, _ in pairs:
        plain = jaxot.register(x, y).transform.matrix
        for unit, offset in ((1e3, 0), (1 / 0.0254e6, 0), (1, 5e6)):
            other = jaxot.register(x * unit + offset, y * unit + offset).transform.matrix
            worst = max(worst, degrees_between(plain, other))
    target("largest change", worst, at_most=0.05, unit=" degrees")


def fish() -> None:
    """The 2-D fish pair, shuffled, with a thin-plate spline."""
    x, y = (np.loadtxt(data_folder() / f"fish/fish_{side}.txt") for side in ("source", "target"))
    shuffled = np.random.default_rng(0).permutation(y)

    def distance(moved: Any) -> float:
        return float(np.linalg.norm(np.asarray(moved) - y, axis=1).mean())

    ours = distance(jaxot.register(x, shuffled, model="tps").check().transform(x))
    peer = min(
        distance(
            pycpd.DeformableRegistration(X=shuffled, Y=x, alpha=alpha, beta=beta).register()[0]
        )
        for alpha in (0.5, 2, 8)
        for beta in (0.5, 1, 2, 4)
    )
    note(f"mean distance to the true partners: jaxot {ours:.3g}, pycpd at its best {peer:.3g}")
    target("distance over pycpd's", ours / peer, at_most=1)


def fit_padded(x: np.ndarray, y: np.ndarray, size: int, init: np.ndarray) -> jaxot.Registration:
    (x, a), (y, b) = padded(x, size), padded(y, size)
    return jaxot.register(x, y, a, b, init=init)


def laser() -> None:
    """Every consecutive pair of 2-D laser scans, from 5 cm and 2 degrees off the reference."""
    rows = []
    for index in range(LASER_PAIRS):
        x, y, truth, start = laser_pair(data_folder(), index)
        result = fit_padded(x, y, LASER_RAYS, start)
        degrees, metres = pose_error(result.transform.homogeneous(), truth, np.zeros(2))
        rows.append((degrees < 3 and metres < 0.3, bool(result.ambiguous)))
    right, marked = np.array(rows).T
    note(f"{right.sum()} of {len(right)} right, {marked.sum()} marked ambiguous")
    target("within 3 degrees and 0.3 m", 100 * right.mean(), at_least=99, unit="%")
    target("wrong and unmarked", 100 * np.mean(~right & ~marked), at_most=1, unit="%")


def kitchen() -> None:
    """Four pairs of depth scans from their true poses, whole and thinned in twelve ways."""
    random = np.random.default_rng(1)
    thinnings: list[Callable[[np.ndarray], np.ndarray]] = [lambda cloud: cloud]
    thinnings += [lambda cloud, v=v: voxel_means(cloud, v) for v in (0.05, 0.07, 0.1, 0.15)]
    for n in (1000, 2500, 4000, 8000):
        thinnings.append(lambda cloud, n=n: random.permutation(cloud)[:n])
        thinnings.append(lambda cloud, n=n: cloud[:: len(cloud) // n + 1])
    for pair in KITCHEN_PAIRS:
        *clouds, truth = kitchen_pair(data_folder(), *pair)
        errors = []
        for thinned in thinnings:
            x, y = map(thinned, clouds)
            fits = max(len(x), len(y)) <= 8000  # then all share one program
            result = fit_padded(x, y, 8000, truth) if fits else jaxot.register(x, y, init=truth)
            errors.append(pose_error(result.check().transform.homogeneous(), truth, x.mean(0)))
        degrees, metres = np.max(errors, 0)
        note(f"{pair[0]} onto {pair[1]}: whole {errors[0][0]:.2f} degrees, {errors[0][1]:.3f} m")
        target("worst rotation", degrees, at_most=5, unit=" degrees")
        target("worst shift of the centroid", metres, at_most=0.2, unit=" m")


if __name__ == "__main__":
    main(
        "benchmarks.registration",
        *(teapot, whole_teapot, batch, optimizers, bunny_045, bunny_090),
        untimed=(icp_alone, cluttered, cluttered_pycpd, units, fish, laser, kitchen),
    )
