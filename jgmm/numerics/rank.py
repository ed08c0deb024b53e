"""The rank of a set of columns, found on the host by going through them in order."""

import numpy as np

# A pivot's rounding error is about this, times the square of the sum that cancels in it.
_ROUNDING = 256 * np.finfo(float).eps


def independent(gram: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
    """Mark each column that is not a combination of those before it, given X'X as `gram`.

    It builds a Cholesky factor that skips null pivots. If the data have fewer digits than float64,
    `noise` holds the same cross products of their rounding errors.
    """
    sizes = np.sqrt(gram.diagonal())
    sizes = np.where(sizes > 0, sizes, np.inf)
    scaled, kept = gram / sizes / sizes[:, None], np.zeros(len(gram), bool)
    whitener = np.zeros_like(scaled)  # its rows combine the kept columns into orthonormal ones
    for index in range(len(gram)):
        before = whitener[:index, :index]
        overlaps = before @ scaled[:index, index]
        shares, pivot = overlaps @ before, scaled[index, index] - overlaps @ overlaps
        least = _ROUNDING * (1 + shares @ shares)
        if noise is not None:
            rest = np.append(-shares, 1) / sizes[: index + 1]
            least += rest @ noise[: index + 1, : index + 1] @ rest
        if pivot > least:
            kept[index], whitener[index, : index + 1] = True, np.append(-shares, 1) / pivot**0.5
    return kept
