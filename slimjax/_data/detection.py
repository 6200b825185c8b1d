"""Tell the kind of a numeric column from its values."""

import numpy as np

from slimjax._data.checks.piles import has_few_values

# With fewer cells, values repeat by chance or by rounding.
_ROWS_A_LEVEL, _LEAST_ROWS_ORDINAL, _LEAST_ROWS_COUNT = 3, 12, 20
# Of the column's range. Closer levels are one value with rounding errors, or one in float32.
_LEAST_STEP = 1e-5
_LEAST_VALUES, _SMALL_VALUES, _LEAST_SMALL_VALUES = 6, 6, 4
_MOST_MEDIAN, _MOST_COUNT = 20, 10_000
_MOST_SHARE_AT_TOP, _MOST_CELLS_AT_TOP = 0.02, 12
_LEAST_SKEW, _LEAST_DISPERSION = 0.15, 0.7


def detected_kind(values: np.ndarray) -> str:
    """The kind of a column with these known cells: binary, count, ordinal or continuous."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 2:
        return "continuous"
    has_repeats = len(values) >= _ROWS_A_LEVEL * len(levels)
    if len(levels) == 2:
        return "binary" if has_repeats or levels.tolist() == [0, 1] else "continuous"
    if _is_count(values, levels, counts):
        return "count"
    is_long = has_repeats and len(values) >= _LEAST_ROWS_ORDINAL
    return "ordinal" if is_long and has_few_values(values) and are_apart(levels) else "continuous"


def are_apart(levels: np.ndarray) -> bool:
    """Whether a sampler in single precision can tell these sorted values from one another."""
    return bool(np.diff(levels).min() > _LEAST_STEP * (levels[-1] - levels[0]))


def can_be_counted(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == np.round(values))


def _is_count(values: np.ndarray, levels: np.ndarray, counts: np.ndarray) -> bool:
    """Small whole numbers with a long thin upper tail, where a rating scale has a last point."""
    if levels[0] not in (0, 1) or len(levels) < _LEAST_VALUES or len(values) < _LEAST_ROWS_COUNT:
        return False
    if levels[-1] > _MOST_COUNT or not can_be_counted(levels).all():
        return False
    # Ages and sums of money are whole too, but few of them are small.
    is_small = np.median(values[values > 0]) <= _MOST_MEDIAN
    if not is_small or (levels < _SMALL_VALUES).sum() < _LEAST_SMALL_VALUES:
        return False
    most_at_top = _MOST_SHARE_AT_TOP * len(values)
    if has_few_values(values):
        # A count that is often 1 would sometimes be 0. A scale that starts at 1 never is.
        if levels[0] == 1 and counts[0] > counts.max() / 2:
            return False
        most_at_top = min(most_at_top, _MOST_CELLS_AT_TOP)
    mean, variance = values.mean(), values.var()
    is_skewed = ((values - mean) ** 3).mean() > _LEAST_SKEW * variance**1.5
    is_spread = variance >= _LEAST_DISPERSION * mean
    return bool(counts[-1] <= max(2, most_at_top) and is_skewed and is_spread)
