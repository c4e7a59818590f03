"""What a column's values suggest that it is. Missing values count for nothing."""

import numpy as np

FEWEST_TELLING = 3
"""Fewer rows than this show no pattern."""
FEWEST_CONVINCING = 8
"""From this many rows, a pattern is no accident."""

_NORMAL_ROUNDING = 0.02  # Normals are written with as few as two decimals.


def is_whole(values: np.ndarray) -> bool:
    """Whether no value has a fraction."""
    return not np.any(values % 1 > 0)


def is_measured(values: np.ndarray) -> bool:
    """Whether most values in each column have a fraction."""
    return values.size > 0 and bool(np.all(np.mean(values % 1 > 0, axis=0) > 0.5))


def is_within(values: np.ndarray, top: float) -> bool:
    """Whether the values lie from 0 to `top`."""
    return not np.any((values < 0) | (values > top))


def is_distinct(column: np.ndarray) -> bool:
    """Whether the values are whole numbers that could each name one row."""
    return is_whole(column) and is_within(column, np.inf) and len(np.unique(column)) == len(column)


def is_numbering(column: np.ndarray) -> bool:
    """Whether the values count up, with gaps where rows were removed."""
    if len(column) < FEWEST_TELLING or not is_distinct(column):
        return False
    steps = np.diff(column)
    is_long = len(column) >= FEWEST_CONVINCING
    return bool(np.all(steps > 0) and (is_long or np.mean(steps == 1) >= 0.5))


def is_even(values: np.ndarray) -> np.ndarray:
    """For each column, whether its steps are all alike."""
    steps = np.diff(values, axis=0)
    return np.asarray(np.isclose(steps, steps[:1], atol=0).all(axis=0))


def has_normals(values: np.ndarray) -> bool:
    """Whether three columns side by side have unit length, or none where it is unknown."""
    for start in range(values.shape[1] - 2):
        lengths = np.linalg.norm(values[:, start : start + 3], axis=1)
        lengths = lengths[lengths > 0]
        if lengths.size and np.all(np.abs(lengths - 1) < _NORMAL_ROUNDING):
            return True
    return False


def is_colour(values: np.ndarray) -> bool:
    """Whether these are three columns of bytes, or of shares."""
    is_bytes = is_whole(values) and is_within(values, 255)
    return values.shape[1] == 3 and (is_bytes or is_within(values, 1))
