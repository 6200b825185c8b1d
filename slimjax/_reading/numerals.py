"""Numbers as people write them: with a decimal point or comma, and with thousands grouped."""

import re

import pandas as pd

from slimjax._input.cells import cell_numbers
from slimjax._input.messages import DataError, option, warn

_OTHER = {".": ",", ",": "."}
_SPACES = " '’\u00a0\u202f\u2009"


def _pattern(mark: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACES}]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+−]?\d+)?")


_NUMBER = {mark: _pattern(mark) for mark in _OTHER}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def with_numbers(cells: pd.DataFrame, decimal: str | None, separator: str | None) -> pd.DataFrame:
    """Columns of numbers become floats. The rest stay text, for the fit to judge.

    A column that does not show its decimal mark has that of the others.
    """
    columns = [cells.iloc[:, place] for place in range(cells.shape[1])]
    shown = [set() if decimal else _marks_shown(column) for column in columns]
    in_file = set().union(*shown)
    typed = []
    for column, own in zip(columns, shown, strict=True):
        mark = decimal or (min(own) if own else _unshown_mark(column, in_file, separator))
        typed.append(_typed(column, mark))
    return pd.concat(typed, axis=1)


def _marks_shown(column: pd.Series) -> set[str]:
    """From cells that can be read in only one way."""
    examples: dict[str, str] = {}
    has_commas = any("," in cell for cell in column)
    for line, cell in column.items():
        fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            examples.setdefault(fits[0], f"{cell!r} on line {line}")
            if not has_commas:
                break
    if len(examples) > 1:
        raise DataError(
            f"Column {column.name!r} has a decimal point in {examples['.']} and a decimal comma "
            f"in {examples[',']}. Correct one of them."
        )
    return set(examples)


def _unshown_mark(column: pd.Series, in_file: set[str], separator: str | None) -> str:
    """For a column whose marks, if any, all have three digits after them."""
    marked = [(line, cell) for line, cell in column.items() if re.search("[.,]", cell)]
    marked = [(line, cell) for line, cell in marked if is_number(cell)]
    if not marked:
        return "."
    line, cell = next((own for own in marked if "," in own[1]), marked[0])
    doubt = f"Column {column.name!r}, line {line}: the mark in {cell!r} could be for decimals or "
    remedy = f"Give the decimal mark with {option('decimal')}."
    if "," in cell and len(in_file) != 1:
        raise DataError(f"{doubt}thousands. {remedy}")
    mark = "," if in_file == {","} else "."
    if mark not in cell or len(in_file) > 1 or (separator == ";" and not in_file):
        taken = "decimals" if mark in cell else "thousands, as the other columns suggest"
        warn(f"{doubt}thousands, and was taken for {taken}. If that is wrong: {remedy}")
    return mark


def _typed(cells: pd.Series, mark: str) -> pd.Series:
    plain = str.maketrans({mark: "."} | dict.fromkeys(_OTHER[mark] + _SPACES))

    def rewritten(cell: str) -> str:
        return cell.translate(plain) if _NUMBER[mark].fullmatch(cell) else cell

    if re.search(f"[,{_SPACES}]" if mark == "." else ".", "".join(cells)):
        cells = cells.map(rewritten)
    numbers, present = cell_numbers(cells)
    return cells.where(present) if (present & numbers.isna()).any() else numbers
