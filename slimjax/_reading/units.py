"""Recognise units of measurement, beside a number or in a line under the header."""

import re

CURRENCY = (
    r"(?:[A-Z]{0,2}[$£¥€₹₩₽₺₪₫₱₴₦฿¢￥￡]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN"
    r"|kr\.?|zł|Kč|円|元)"
)
_SIMPLE = (
    r"(?:[kMGhdcmµμunpf]?(?:mol|Pa|Hz|Wh|eV|Da|Bq|Gy|bar|cal|IU|[gmlLsMVWJ])|[kmµμ][ANSU]"
    r"|°\s?[CF]?|[℃℉%‰]|deg ?[CF]?|mmHg|ppm|ppb|psi|rpm|bpm|mph|dB|ha|lbs?|oz|ft|in|mi|t"
    r"|sec|min|h|hrs?|d|yrs?|(?:second|minute|hour|day|week|month|year)s?|[kKMGT]B)"
)
_POWER = r"(?:\^?-?[123]|⁻?[¹²³])?"
UNIT = rf"{_SIMPLE}{_POWER}(?:[/·*]{_SIMPLE}{_POWER}){{0,3}}"
# These name a unit in a line of units, but beside a number they are more likely a label.
_WORDS = r"(?i:units?|scores?|counts?|points?|ratio|percent|a\.?u\.?|[-–—]+)|[ACFKNU]"
_IN_A_LINE = re.compile(rf"(?:1?/)?{UNIT}|{CURRENCY}|{_WORDS}|\(.*\)|\[.*\]|\w{{1,6}}/\w{{1,6}}")


def are_units(cells: list[str]) -> bool:
    """Whether most of the cells that hold anything are units."""
    filled = [cell for cell in cells if cell]
    return 2 * sum(bool(_IN_A_LINE.fullmatch(cell)) for cell in filled) > len(filled)
