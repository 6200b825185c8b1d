"""Tell what sorting a table does to the order of its rows from what time does."""

import numpy as np
from numpy.polynomial import legendre

_MOST_KEYS = 4
_MOST_DEGREE, _ROWS_A_DEGREE = 8, 10
_LEAST_TIED_SHARE = 0.5


def sort_keys(values: np.ndarray) -> list[int]:
    """The columns that the rows are sorted by: the first, the next within its ties, and so on."""
    steps = np.diff(values, axis=0)
    keys: list[int] = []
    while len(keys) < _MOST_KEYS and len(steps) >= _LEAST_TIED_SHARE * len(values):
        rises, falls = (steps > 0).sum(0), (steps < 0).sum(0)
        compared = (~np.isnan(steps)).sum(0) > len(steps) / 2
        monotone = np.flatnonzero(((rises == 0) != (falls == 0)) & compared)
        if not len(monotone):
            break
        keys.append(int(monotone[(rises + falls)[monotone].argmin()]))
        steps = steps[steps[:, keys[-1]] == 0]
    return keys


def without_keys(scores: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Each column of `scores`, less a smooth function of each of the columns `keys`.

    Sorting independent rows gives a trend to whatever depends on the keys, and nothing more.
    """
    terms: list[np.ndarray] = [np.ones((len(keys), 1))]
    for key in keys.T:
        levels, ranks = np.unique(key, return_inverse=True)
        degree = min(_MOST_DEGREE, len(levels) - 1, max(1, len(key) // _ROWS_A_DEGREE))
        terms.append(legendre.legvander(2 * (ranks + 0.5) / len(levels) - 1, degree)[:, 1:])
    design, filled = np.hstack(terms), np.nan_to_num(scores)
    return scores - design @ np.linalg.lstsq(design, filled)[0]
