"""Tables and lists as plain text."""

from functools import partial

import pandas as pd

_ITEMS_NAMED = 5
_DECIMALS: dict[object, int] = {"probability": 2, "direction": 2, "log_density": 3}


def render(table: pd.DataFrame, *, index: bool = True) -> str:
    numeric = table.select_dtypes("number").columns
    formatters = {name: partial(as_text, column=name) for name in _DECIMALS if name in numeric}
    return table.to_string(index=index, float_format=three_digits, formatters=formatters)


def as_text(value: float, column: object) -> str:
    """Format a table: three significant digits, but fixed decimals for probability and density."""
    return f"{value:.{_DECIMALS[column]}f}" if column in _DECIMALS else three_digits(value)


def three_digits(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value + 0.0:.3g}"


def some(items: list[str]) -> str:
    rest = len(items) - _ITEMS_NAMED
    return ", ".join(items[:_ITEMS_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
