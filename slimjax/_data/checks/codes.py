"""Find numbers that stand for a missing cell, such as -999."""

import re
import shlex

import numpy as np
import pandas as pd

from slimjax._data.checks.finding import Finding, cells, number, several
from slimjax._data.checks.scores import present

# Rows of one digit, the surveys' 97 and 998, well logs' -999.25, and the ends of integer types.
_CODE = re.compile(
    r"-?(9+[6-8]?(\.9+)?|88+(\.8+)?|77+(\.7+)?|666+|1111+|999\.25|3276[78]|214748364[78])"
    r"|-[1-8]|-[19]00+|255|65535|4294967295"
)
# The fill values of netCDF and of floating-point types.
_HUGE = 1e20
_LEAST_REPEATS = 3
_MANY_VALUES = 10
_MOST_SHARE_OF_ZEROS = 0.05


def coded_cells(x: np.ndarray) -> np.ndarray:
    """True for each cell whose value is a usual code, and out of place in its column."""
    found = [_codes(present(column), set()) for column in x.T]
    # A long code that one column shows clearly needs less evidence in the others.
    if known := {code for own in found for code in own if abs(code) >= 99}:
        found = [_codes(present(column), known) for column in x.T]
    marks = np.zeros(x.shape, bool)
    for place, own in enumerate(found):
        if own:
            marks[:, place] = np.isin(x[:, place], own)
    return marks


def code_findings(
    x: np.ndarray, marks: np.ndarray, names: pd.Index, set_aside: bool
) -> list[Finding]:
    shown, options, flags = [], [], []
    for place in np.flatnonzero(marks.any(0)):
        name, values = str(names[place]), x[marks[:, place], place]
        codes = list(map(number, np.unique(values)))
        shown.append(f"{' and '.join(codes)} in {name!r} ({cells(len(values))})")
        options.append(f"{name!r}: " + (codes[0] if len(codes) == 1 else f"[{', '.join(codes)}]"))
        flags += [f"{name}={code}" for code in codes]
    if not shown:
        return []
    flag = shlex.quote(",".join(flags[:6]))
    option = f"missing={{{', '.join(options[:6])}}} or --missing {flag}"
    remedy = (
        f"The fit takes those cells for missing. Give {option} to confirm it, or screen=False "
        "or --no-screen if they are real values."
        if set_aside
        else f"They are used as values, and may decide edges. If they are codes, give {option}."
    )
    return [Finding("code", f"Likely codes for a missing value: {several(shown)}. {remedy}")]


def _codes(values: np.ndarray, known: set[float]) -> list[float]:
    levels, counts = np.unique(values, return_counts=True)
    is_usual = _is_usual(levels)
    if len(levels) < 3 or not is_usual.any():
        return []
    # Short codes, and zero, are ordinary values wherever other values surround them.
    plain = levels[~is_usual]
    if len(plain) < 2:
        plain = levels[~is_usual | (np.abs(levels) < 9)]
        if len(plain) < 2:
            return []
    rest = (levels >= plain[0]) & (levels <= plain[-1])
    rest = _with_neighbours(levels, rest)
    others = np.repeat(levels[rest], counts[rest])
    found = []
    for at in np.flatnonzero(is_usual):
        code, count = float(levels[at]), int(counts[at])
        if rest[at]:
            is_code = _stands_out_inside(code, count, levels, counts, code in known)
        else:
            is_code = code in known or _is_far_outside(code, count, others, int(rest.sum()))
        if is_code:
            found.append(code)
    return found


def _is_usual(levels: np.ndarray) -> np.ndarray:
    usual = (np.abs(levels) >= _HUGE) | (levels == 0)
    # Matching text is slow, so a sieve comes first: every code is near a number of these digits.
    size = np.floor(np.abs(levels).clip(max=_HUGE))
    sieve = np.isin(size % 100, (0, 11, 47, 48, 55, 35, 66, 67, 68, 77, 88, 95, 96, 97, 98, 99))
    whole = size == np.abs(levels)
    for at in np.flatnonzero((sieve & (whole | (size % 100 > 70))) | (whole & (size < 10))):
        # Seven digits, so that a code in single precision still matches.
        text = number(levels[at]) if whole[at] else f"{levels[at]:.7g}"
        usual[at] |= bool(_CODE.fullmatch(text))
    return usual


def _with_neighbours(levels: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """`rest`, and the values that go on from it at its own spacing, as 0 does from 1, 2, 3."""
    first, last = np.flatnonzero(rest)[[0, -1]]
    steps = np.diff(levels)
    reach = 1.5 * np.median(steps[first:last])
    while first > 0 and steps[first - 1] <= reach:
        first -= 1
    while last < len(steps) and steps[last] <= reach:
        last += 1
    return (np.arange(len(levels)) >= first) & (np.arange(len(levels)) <= last)


def _is_far_outside(code: float, count: int, others: np.ndarray, num_levels: int) -> bool:
    low, high = others[0], others[-1]
    gap, span = max(low - code, code - high), high - low
    is_pile = count >= _LEAST_REPEATS and count > 4 * len(others) / num_levels
    lowest, lower, upper = np.quantile(others, [0.05, 0.25, 0.75])
    # A long lower tail could reach the code, but would not pile up there.
    is_past_tail = gap > lowest - low or count > (others <= low + gap).sum()
    is_apart = count >= 2 and gap > upper - lower and is_past_tail and num_levels > _MANY_VALUES
    if code == 0:
        # Many zeros may be real, as a dose in controls is. They are named as a pile.
        return bool(low > 0 and is_apart and count <= _MOST_SHARE_OF_ZEROS * len(others))
    if abs(code) >= _HUGE:
        return bool(gap > 1e6 * span)
    is_short, has_many = abs(code) < 99, num_levels > _MANY_VALUES
    # Doses of 1, 3 and 9 are a design, while answers of 1, 2, 3 and 9 have a code.
    if is_short and not (has_many or (span == num_levels - 1 and low == round(low))):
        return False
    if code < 0 <= low:
        # A negative number in a column that has no other.
        return bool(not is_short or gap > span or is_apart or (is_pile and has_many))
    if -9 < code < 0:
        return False
    if count == 1:
        return bool(gap > (3 if is_short else 1) * span)
    return bool(gap > (0.7 if is_short else 0.25) * span or (is_pile and abs(code) >= 999))


def _stands_out_inside(
    code: float, count: int, levels: np.ndarray, counts: np.ndarray, is_known: bool
) -> bool:
    """A long code among real values: alone in being repeated, or in being a whole number."""
    if abs(code) < 999 and not (is_known and code < 0):
        return False
    if is_known and (levels != np.round(levels)).mean() > 0.8:
        return True
    # Prices end in nines too, so a positive value must be known from another column.
    return (code < 0 or is_known) and count >= _LEAST_REPEATS and (counts > 1).mean() < 0.1
