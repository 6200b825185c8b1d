"""A link's weight in words, for each kind of column at its ends."""

from typing import Any

from slimjax._data.table import Table
from slimjax._results.kinds import level_names
from slimjax._results.text import three_digits

_OPEN_FORMS = {
    "positive": "Other things equal, they rise together",
    "negative": "Other things equal, one falls as the other rises",
    "mixed": "The link has no clear sign",
    "spread": "The spread of one varies with the other",
}


def effect_in_words(table: Table, link: Any, is_mean: bool) -> str:
    """What the source of a link with a sure direction does. `is_mean` if slopes vary by row."""
    source, target = _ends(table, link)
    kinds = table.kinds
    if link.form == "spread":
        return f"{link.source} changes the spread of {link.target}"
    if kinds.is_categorical[target]:
        return f"{link.source} changes which level {link.target} takes"
    outcome, unit, in_outcome = _outcome(table, target)
    if kinds.is_categorical[source]:
        size = _size(link, in_outcome, unit)
        return f"From one level of {link.source} to another, {outcome} changes by up to {size}"
    if link.form == "mixed":
        return f"{link.source} acts on {link.target}, with no clear sign"
    change, step = _change(table, source)
    unit += " on average" * bool(is_mean or kinds.is_discrete[target] or kinds.has_limit[target])
    verb = "raises" if link.form == "positive" else "lowers"
    return f"{change} {verb} {outcome} by {_size(link, step * in_outcome, unit)}"


def association_in_words(table: Table, link: Any) -> str:
    """What a link of open direction shows."""
    ends, kinds = _ends(table, link), table.kinds
    if link.form != "spread" and kinds.is_categorical[ends].any():
        return "Categories have no order, so the link has no sign"
    words = _OPEN_FORMS[link.form]
    # Which of two labels is the higher is a convention, of which the reader must be told.
    higher = [
        f"{table.names[end]} = {level_names(table, end)[1]}"
        for end in ends
        if kinds.names[end] == "binary" and kinds.labels[end] is not None
    ]
    if higher and link.form in ("positive", "negative"):
        return f"{words}, counting {' and '.join(higher)} as high"
    return words


def weights_in_words(table: Table) -> str:
    """Sentences for a table of weights, on the kinds of column that this table has."""
    kinds = table.kinds
    has_steps = any(
        labels is not None and kind != "categorical"
        for kind, labels in zip(kinds.names, kinds.labels, strict=True)
    )
    sentences = (
        ("binary" in kinds.names, "Into a column of 0 and 1, it is a change in probability."),
        (has_steps, "Labels count as 0, 1, 2 and so on, in their order under Kinds of column."),
        (
            "categorical" in kinds.names,
            "With a categorical end it is a size with no sign: the largest minus the smallest "
            "effect of a source's levels, or the share of rows in which a target changes level.",
        ),
    )
    return "".join(f" {sentence}" for applies, sentence in sentences if applies)


def _ends(table: Table, link: Any) -> list[int]:
    return table.positions([link.source, link.target], "links")


def _change(table: Table, source: int) -> tuple[str, float]:
    """A natural step of the source, and its size in the units of the weights."""
    kinds, name = table.kinds, table.names[source]
    if kinds.names[source] == "binary":
        (first, second), (low, high) = level_names(table, source), kinds.levels[source]
        return f"Changing {name} from {first} to {second}", high - low
    return f"One {'unit' if kinds.labels[source] is None else 'level'} more of {name}", 1.0


def _outcome(table: Table, target: int) -> tuple[str, str, float]:
    """What changes in the target, the unit's name, and a weight of one in that unit."""
    kinds, name = table.kinds, table.names[target]
    if kinds.names[target] == "binary":
        low, high = kinds.levels[target]
        return f"the probability of {name} = {level_names(table, target)[1]}", "", 1 / (high - low)
    return str(name), " levels" * (kinds.labels[target] is not None), 1.0


def _size(link: Any, factor: float, unit: str) -> str:
    low, high = sorted((abs(link.lower), abs(link.upper)))
    weight, lower, upper = (three_digits(factor * own) for own in (abs(link.weight), low, high))
    return f"{weight}{unit} (between {lower} and {upper})"
