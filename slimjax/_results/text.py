"""Tables and lists as plain text."""

import pandas as pd

_ITEMS_NAMED = 5


def render(table: pd.DataFrame, *, index: bool = True) -> str:
    """Three significant digits in any units, but fixed decimals for probability and density."""
    decimals = {"probability": "{:.2f}".format, "log_density": "{:.3f}".format}
    numeric = table.select_dtypes("number").columns
    formatters = {name: format_ for name, format_ in decimals.items() if name in numeric}
    return table.to_string(index=index, float_format=three_digits, formatters=formatters)


def three_digits(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value + 0.0:.3g}"


def some(items: list[str]) -> str:
    rest = len(items) - _ITEMS_NAMED
    return ", ".join(items[:_ITEMS_NAMED]) + (f" and {rest} more" if rest > 0 else "")
