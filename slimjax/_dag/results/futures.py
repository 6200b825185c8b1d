"""The future of a series, as paths simulated from the end of each subject's rows."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from slimjax._dag.results.context import carried_on, context_of
from slimjax._dag.results.simulator import Rows, Simulator
from slimjax._data.table import Table

# A particle filter draws the gaps in the last rows. It starts this many steps earlier at most.
_LEAD_IN, _PARTICLES = 4, 32
_CELLS_AT_ONCE = 2**23


def last_rows(table: Table) -> np.ndarray:
    """Each subject's."""
    assert table.series is not None
    subject = table.series.subject
    return len(subject) - 1 - np.unique(subject[::-1], return_index=True)[1]


def future_rows(
    simulator: Simulator,
    table: Table,
    ends: np.ndarray,
    held: np.ndarray,
    num_paths: int,
    generator: np.random.Generator,
) -> Iterator[Rows]:
    """For each step of `held` (steps x variables), `num_paths` rows after each of the `ends`."""
    past, rows = _last_values(simulator, table, ends, num_paths, generator), ends.repeat(num_paths)
    for step, own in enumerate(held, 1):
        uniforms = _stratified(simulator, len(ends), num_paths, generator)
        new = simulator.rows(uniforms, context_of(table, rows, step), own[:, None], past)
        past = _moved_on(past, new)
        yield new


def subjects_at_once(simulator: Simulator, table: Table, num_paths: int) -> int:
    width = len(table.names) * (2 + table.lags) + (len(table.groups.labels) if table.groups else 0)
    rows = max(num_paths, _PARTICLES * table.has_gaps)
    return max(1, _CELLS_AT_ONCE // (simulator.count * rows * width))


def _last_values(
    simulator: Simulator,
    table: Table,
    ends: np.ndarray,
    num_paths: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Draws x lags x variables x paths: the last rows, with draws in their gaps."""
    series, lags = table.series, table.lags
    assert series is not None
    back = np.arange(2 * lags + _LEAD_IN)[:, None]
    starts = np.searchsorted(series.run, series.run[ends])
    window = np.maximum(ends - back, starts)
    # A run that is shorter than the window is taken to have had gaps before it.
    cells = np.where((ends - back >= starts)[..., None], table.standardised[window], np.nan)
    filled = carried_on(table)[window].swapaxes(1, 2).astype(np.float32)
    past = np.tile(filled[:lags, ..., None], (simulator.count, 1, 1, 1, num_paths))
    # The filter need only go back to the last `lags` rows in a row that have no gap.
    is_whole = np.asarray(sliding_window_view(~np.isnan(cells).any(2), lags, 0).all(2))
    is_whole[-1], count = True, max(num_paths, _PARTICLES)
    depths = is_whole.argmax(0)
    for depth in np.unique(depths[depths > 0]):
        own = np.flatnonzero(depths == depth)
        particles = filled[depth : depth + lags, :, own].repeat(count, 2)
        particles = np.tile(particles, (simulator.count, 1, 1, 1))
        for step in range(depth)[::-1]:
            seen, is_set = (
                part.T.repeat(count, 1)
                for part in (cells[step, own], table.set_cells[window[step, own]])
            )
            context = context_of(table, window[step, own].repeat(count))
            uniforms = _stratified(simulator, len(own), count, generator)
            new = simulator.rows(uniforms, context, seen, particles)
            log_weights = simulator.log_density(new, ~np.isnan(seen) & ~is_set)
            kept = _resampled(log_weights.reshape(simulator.count, len(own), count), generator)
            particles = np.take_along_axis(_moved_on(particles, new), kept[:, None, None], 3)
        past[:, :, :, own] = particles.reshape(*past.shape[:3], len(own), count)[..., :num_paths]
    return past.reshape(*past.shape[:3], -1)


def _moved_on(past: np.ndarray, new: Rows) -> np.ndarray:
    return np.concatenate([new.cells[:, None], past[:, :-1]], 1)


def _resampled(log_weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Draws x rows: systematic resampling of draws x subjects x particles, in a random order."""
    count = log_weights.shape[2]
    sums = np.exp(log_weights - log_weights.max(2, keepdims=True)).cumsum(2, dtype=float)
    offsets = generator.random((*sums.shape[:2], 1))
    copies = np.diff(np.floor(count * (sums / sums[..., -1:]) + offsets), prepend=0).astype(int)
    kept = np.arange(copies.size).repeat(copies.ravel()).reshape(copies.shape) % copies[0].size
    return generator.permuted(kept, axis=2).reshape(len(kept), -1)


def _stratified(
    simulator: Simulator, num_subjects: int, num_paths: int, generator: np.random.Generator
) -> np.ndarray:
    """Uniform numbers that are a Latin hypercube over each subject's draws and paths."""
    total, leading = simulator.count * num_paths, (simulator.num_uniforms, num_subjects)
    strata = generator.permuted(np.tile(np.arange(total), (*leading, 1)), axis=2)
    uniforms = ((strata + generator.random(strata.shape)) / total).reshape(*leading, -1, num_paths)
    return uniforms.transpose(2, 0, 1, 3).reshape(simulator.count, leading[0], -1)
