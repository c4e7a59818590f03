"""Magic squares, entry for entry as MATLAB's `magic` builds them: the paper's test matrices."""

import numpy as np


def magic(n: int) -> np.ndarray:
    """The integers 1 to n * n in a square whose rows, columns and diagonals have equal sums.

    >>> magic(3).tolist()
    [[8, 1, 6], [3, 5, 7], [4, 9, 2]]
    """
    if n < 1 or n == 2:
        raise ValueError(f"there is no magic square of order {n}")
    i, j = np.indices((n, n)) + 1
    if n % 2:
        return n * ((i + j - (n + 3) // 2) % n) + (i + 2 * j - 2) % n + 1
    if n % 4 == 0:
        counted = n * (i - 1) + j
        return np.where(i % 4 // 2 == j % 4 // 2, n * n + 1 - counted, counted)
    half, k = n // 2, (n - 2) // 4
    square = np.tile(magic(half), (2, 2)) + half**2 * np.kron(
        [[0, 2], [3, 1]], np.ones((half, half), int)
    )
    # Strachey's method: some entries of the upper half change places with those below them.
    swapped = (j <= k) | (j > n - k + 1)
    swapped[np.ix_([k, k + half], [0, k])] ^= True
    return np.where(swapped, np.roll(square, half, axis=0), square)
