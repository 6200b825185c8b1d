"""Draw the levels of a panel's subjects or groups, given parameters from its centred rows."""

import numpy as np
from scipy import sparse

from slimjax._core.sites import Draws
from slimjax._dag.scores.discrete import regression_of
from slimjax._dag.scores.offsets import SUBJECT_VARIANCE, Offsets
from slimjax._dag.scores.partition import Partition
from slimjax._dag.scores.scorer import Scorer
from slimjax._dag.terms.groups import Shifts
from slimjax._dag.terms.registry import terms_of
from slimjax._dag.transform import Transforms
from slimjax._data.seasons import basis_at
from slimjax._data.series import Series
from slimjax._data.table import Table

_FLOATS_AT_ONCE = 2**22


def with_levels(
    draws: Draws, table: Table, scorer: Scorer, generator: np.random.Generator
) -> Draws:
    """A level is the mean that a subject's rows have beyond their parents' effects, with noise.

    It is taken from all the rows, also those that the scores left out. Levels are centred, and
    shrunk by how little they vary.
    """
    panel, x, series = scorer.cells.panel, table.standardised.T, table.series
    units = series if series is not None and series.has_subjects else table.groups
    assert units is not None and panel is not None
    subjects = Partition(
        units.subject if isinstance(units, Series) else units.codes, len(units.labels)
    )
    first = {name: own[0] for name, own in draws.items()}
    known = ~np.isnan(x)
    x = np.where(known, x, subjects.spread(_means(np.nan_to_num(x), known, subjects)))
    z = x if (transforms := Transforms.of(first)) is None else transforms.forward(x)
    counted, terms = table.modelled_cells.T, terms_of(draws)
    own = _means(z, counted, subjects)
    columns = scorer.columns
    for column in np.flatnonzero(columns.is_discrete & ~columns.is_categorical).tolist():
        own[column] = _offsets(z[column], counted[column], column, subjects, scorer)
    design = _design_means(z, table, first, subjects)
    sizes = subjects.sums(counted.astype(np.float32)).T
    levels = np.empty((len(draws["weights"]), subjects.count, len(x)), np.float32)
    for number, drawn in enumerate(levels):
        nodes = terms.nodes({name: values[number] for name, values in draws.items()})
        drawn[:] = (own - nodes.coefficients[:, 1:] @ design[1:]).T
    levels *= panel.applies & ~columns.is_categorical
    share = (sizes > 0) / np.maximum((sizes > 0).sum(0), 1)
    centre = (levels * share).sum(1, keepdims=True, dtype=np.float32)
    levels -= centre
    error = draws["noise_variance"][:, None] / np.maximum(sizes, 1e-6, dtype=np.float32)
    total = (levels**2 * share).sum(1, keepdims=True, dtype=np.float32)
    variance = np.maximum(total - (error * share).sum(1, keepdims=True, dtype="f4"), total / 10)
    kept = variance / (variance + error)
    noise = np.sqrt(kept * error) * generator.standard_normal(levels.shape, np.float32)
    draws, levels = draws | {"intercept": draws["intercept"] + centre[:, 0]}, kept * levels + noise
    if units is series:
        return draws | {"subject_levels": levels, "subject_variance": variance[:, 0]}
    draws["weights"][:, terms.rows(Shifts)] += levels
    return draws


def _means(values: np.ndarray, counted: np.ndarray, subjects: Partition) -> np.ndarray:
    counts = subjects.sums(counted.astype(np.float32))
    return subjects.sums(values * counted) / np.maximum(counts, 1)


def _offsets(
    z: np.ndarray, rows: np.ndarray, number: int, subjects: Partition, scorer: Scorer
) -> np.ndarray:
    column = scorer.columns.take(number)
    codes, ones = column.codes(z[rows]).astype("f4"), np.ones((1, 1, rows.sum()), "f4")
    regression = regression_of(codes, column, ones, scorer.scoring.power)
    unused = column.unused[: regression.width]
    return Offsets.alone(regression, unused, subjects.rows(rows), SUBJECT_VARIANCE).values[0, 0]


def _design_means(z: np.ndarray, table: Table, draw: Draws, subjects: Partition) -> np.ndarray:
    """Columns x subjects, over the rows that have a density. Groups were not centred, so are 0."""
    series, terms = table.series, terms_of(draw)
    rows = np.flatnonzero(table.modelled_cells.any(1))
    previous = series.previous() if series else np.zeros((z.shape[1], 0), int)
    sums = np.zeros((len(terms.term_of_column), subjects.count))
    for part in np.array_split(rows, 1 + len(rows) * len(sums) // _FLOATS_AT_ONCE):
        given = {"past": z.T[previous[part]]}
        if series is not None and series.basis is not None:
            given["covariates"] = basis_at(series.basis, series.step[part])
        places = np.arange(len(part)), subjects.codes[part]
        member = sparse.csr_array((np.ones(len(part)), places), (len(part), subjects.count))
        sums += terms.read(given).design(z[:, part]) @ member
    return sums / np.maximum(subjects.rows(rows).sizes, 1)
