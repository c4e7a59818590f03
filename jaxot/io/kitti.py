"""KITTI's LiDAR sweeps, which have no header."""

import numpy as np

from jaxot.io.cloud import Cloud

_RECORD = np.dtype(("<f4", 4))
_FARTHEST = 1e8  # Other bytes, taken for floats, soon exceed any distance on Earth.


def read_kitti(content: bytes, whole: bool) -> Cloud:
    """Records of x, y, z and reflectance. Their values are the only check of that layout."""
    records: np.ndarray = np.frombuffer(content, _RECORD, len(content) // _RECORD.itemsize)
    is_strange = np.any(np.abs(records) > _FARTHEST) or np.any(records[:, 3] < 0)
    if len(content) % _RECORD.itemsize or is_strange:
        raise ValueError(
            "this is not text, nor KITTI's records of four float32 (x, y, z, reflectance); "
            "is it cut short, or of another layout, such as the five of nuScenes?"
        )
    return Cloud(records[:, :3].astype(np.float64), {"intensity": records[:, 3]}, is_single=True)
