"""Find rows that sum up other rows: totals, means and the like.

A label alone does not decide, since Max is a name and SD a state. The row's numbers are held
against the statistics of the rows above it.
"""

import re
from dataclasses import dataclass

import numpy as np

_SURE = (
    r"(?:grand |sub-? ?|overall )?totals?|sums?|means?|averages?|avg|median|std\.? ?dev\w*|stdev"
    r"|standard (?:deviation|error)|variance|minimum|maximum|(?:zwischen|gesamt)?summe"
    r"|(?:ins)?gesamt|mittelwert|durchschnitt|moyenne|somme|totale|totaal|summ?a|soma|promedio"
    r"|média|gemiddelde|итого|всего|среднее|合计|总计|合計|小計|平均|합계|평균"
)
_UNSURE = (
    r"s\.?d|std|s\.?e\.?m?|var|cv|min|max|n|count|range|all|overall|media|iqr|q[13]|[257][05]%"
)
_SURE_LABEL = re.compile(rf"(?:{_SURE})\.?\s*(?:[(\[].*[)\]])?\s*:?", re.IGNORECASE)
LABEL = rf"(?i)(?:^|[ _])(?:{_SURE})(?:$|[ _:(.])|^(?:{_UNSURE})\.?\s*(?:\(.*\))?:?$"
_LAST_ROWS, _MAX_MISSES, _SAMPLE_ROWS, _LEAST_LEVELS = 8, 2000, 200, 5
# The most that a match may be owed to chance, with a label and without.
_CHANCE_LABELLED, _CHANCE_UNLABELLED = 0.02, 1e-4


def names_a_summary(text: str) -> bool:
    return bool(re.search(LABEL, text))


@dataclass(frozen=True)
class _Moments:
    """Of some rows, by column."""

    count: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "_Moments":
        known = ~np.isnan(rows)
        return cls(
            known.sum(axis=0),
            rows.sum(axis=0, where=known),
            (rows**2).sum(axis=0, where=known),
            rows.min(axis=0, where=known, initial=np.inf),
            rows.max(axis=0, where=known, initial=-np.inf),
        )

    def __add__(self, other: "_Moments") -> "_Moments":
        return _Moments(
            self.count + other.count,
            self.total + other.total,
            self.squares + other.squares,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )

    def explain(self, row: np.ndarray, step: np.ndarray, label: str, only_total: bool) -> bool:
        """Whether most of the row's cells are statistics of these rows, beyond chance.

        `step` is the last decimal place of each cell.
        """
        mean = self.total / self.count
        spread = np.sqrt(np.maximum(self.squares / self.count - mean**2, 0))
        deviation = spread * np.sqrt(self.count / (self.count - 1))
        statistics = [mean, deviation, spread]
        if label:
            error = deviation / np.sqrt(self.count)
            statistics += [error, deviation**2, self.low, self.high, self.count]
        slack = np.where(step < 1, step, 0.5) + 1e-9 * abs(row)
        matches = (abs(np.array(statistics) - row) <= slack).any(axis=0) & (not only_total)
        # A spreadsheet adds up its cells before they are rounded.
        matches |= abs(self.total - row) <= slack + (step < 1) * step * np.sqrt(self.count)
        matches &= self.count >= (2 if label else 4)
        num_cells = np.isfinite(row).sum()
        if matches.sum() < max(1 if label else 2, (0.5 if label else 0.75) * num_cells):
            return False
        telling = matches & (spread > 0)
        if not label:
            telling &= (row != self.low) & (row != self.high)
        chance = np.minimum(1, 2 * slack / np.maximum(spread, abs(row - mean)))[telling].prod()
        if _SURE_LABEL.fullmatch(label):
            return True
        return bool(chance < (_CHANCE_LABELLED if label else _CHANCE_UNLABELLED))


def summary_rows(
    values: np.ndarray, labels: dict[int, str], apart: np.ndarray
) -> tuple[list[int], list[int]]:
    """The rows that are summaries, and those that only have the label of one.

    `labels` has the rows with a cell that `LABEL` matches. `apart` marks rows that stand out in
    another way, by an empty line or a missing label.
    """
    size = len(values)
    if 3 * len(labels) > 2 * size and len(set(labels.values())) < len(labels):
        # They are the levels of a column, as in a table of statistics.
        return [], []
    unlabelled = np.flatnonzero(apart).tolist() if apart.sum() <= _MAX_MISSES else []
    suspects = {*labels, *unlabelled, *range(size)[-_LAST_ROWS:]}
    with np.errstate(all="ignore"):
        found = _explained(values, suspects, labels) | _bare_foot(values, apart)
    # Others of a block of statistics, such as quartiles, are known by their neighbours.
    for step in (1, -1):
        for row in sorted(labels)[::step]:
            if row - step in found and (_SURE_LABEL.fullmatch(labels[row]) or step == 1):
                found.add(row)
    foot = size
    while foot - 1 in labels or foot - 1 in found:
        foot -= 1
    sure = [row for row, label in labels.items() if _SURE_LABEL.fullmatch(label)]
    start = min(
        (row for row in labels if row >= foot and (row in sure or apart[row])), default=size
    )
    found.update(range(start, size))
    return sorted(found), sorted(set(sure) - found)


def _large_rows(values: np.ndarray) -> list[int]:
    """Rows that are as large as a subtotal would be, if they are few."""
    if not values.size:
        return []
    usual = np.median(np.nan_to_num(abs(values[:_SAMPLE_ROWS])), axis=0)
    is_large = (values > 3 * usual) | (values < -3 * usual)
    rows = np.flatnonzero(2 * is_large.sum(axis=1) >= values.shape[1])
    return rows.tolist() if len(rows) <= _MAX_MISSES // 2 else []


def _bare_foot(values: np.ndarray, apart: np.ndarray) -> set[int]:
    """Last rows that stand apart, and hold the median, least or greatest value of each column."""
    starts = [row for row in range(len(values))[-_LAST_ROWS:] if apart[row]]
    if not starts or not values.size:
        return set()
    above, found = np.sort(values[: starts[0]], axis=0), set()
    # Among few distinct values, an ordinary row can be all medians.
    if 2 * ((np.diff(above, axis=0) > 0).sum(axis=0) >= _LEAST_LEVELS).sum() <= above.shape[1]:
        return set()
    last, columns = (~np.isnan(above)).sum(axis=0) - 1, np.arange(above.shape[1])
    median = (above[last // 2, columns] + above[(last + 1) // 2, columns]) / 2
    statistics = np.array([median, above[0], above[last, columns]])
    for row in range(starts[0], len(values)):
        known = np.isfinite(values[row])
        slack = 0.51 * _last_digit(values[row]) + 1e-9 * abs(values[row])
        matches = abs(statistics - values[row]) <= slack
        if known.sum() > 1 and matches[:, known].all(axis=1).any():
            found.add(row)
    return found


def _explained(values: np.ndarray, suspects: set[int], labels: dict[int, str]) -> set[int]:
    """The suspects that hold any statistic of other rows, and the large rows that hold totals."""
    found: set[int] = set()
    above = section = nothing = _Moments.of(values[:0])
    # A total may also stand above its rows.
    whole = _Moments.of(np.delete(values, list(labels), axis=0)) if labels else nothing
    start = misses = 0
    for row in sorted(suspects.union(_large_rows(values))):
        if row > start:
            added = _Moments.of(values[start:row])
            above, section = above + added, (nothing if start - 1 in found else section) + added
        label, step = labels.get(row, ""), _last_digit(values[row])
        groups = [above] + [section] * bool(found) + [whole] * bool(label)
        is_summary = any(
            group.explain(values[row], step, label, row not in suspects) for group in groups
        )
        if is_summary:
            found.add(row)
        elif (misses := misses + 1) > 2 * _MAX_MISSES:
            break
        start = row + is_summary
    return found


def _last_digit(row: np.ndarray) -> np.ndarray:
    """The value of each number's last decimal place: 0.01 for 3.25."""
    scales = 10.0 ** np.arange(13)[:, None]
    is_whole = abs((row * scales).round() - row * scales) <= 1e-14 * abs(row * scales)
    return np.where(is_whole, 1 / scales, 0).max(axis=0)
