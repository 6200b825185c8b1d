"""A curved link: a Gaussian process of its source, in a reduced basis.

The basis is that of Solin and Särkkä (2020): sines that vanish at the ends of an interval, each
with the kernel's spectral density as its variance. The source is first squeezed into that interval,
so far from the data a curve levels off to its straight trend, and never repeats.
"""

from typing import Any

import numpy as np

NUM_FEATURES = 20
"""The source itself, for the trend; then the sines."""

# In standard deviations of the source and of the target.
LENGTH_SCALES, AMPLITUDES = (grid.ravel() for grid in np.meshgrid([0.5, 1.0, 2.0], [0.3, 1.0, 3.0]))
"""The equally likely kinds of curve."""

_TREND_VARIANCE = 0.5
_REACH, _HALF_WIDTH = 4.0, 5.0
_FREQUENCIES = np.arange(1, NUM_FEATURES)[:, None] * np.pi / (2 * _HALF_WIDTH)


def squeezed(x: Any) -> Any:
    return x / (1 + (x / _REACH) ** 2) ** 0.5


def features(x: Any) -> Any:
    """Evaluate the basis, from ... x rows to ... x features x rows, in NumPy or JAX."""
    xp, x = x.__array_namespace__(), x[..., None, :]
    sines = xp.sin((squeezed(x) + _HALF_WIDTH) * _FREQUENCIES) / _HALF_WIDTH**0.5
    return xp.concat([x, sines], axis=-2)


def feature_slopes(x: np.ndarray) -> np.ndarray:
    """The derivatives of `features`."""
    x = x[..., None, :]
    cosines = np.cos((squeezed(x) + _HALF_WIDTH) * _FREQUENCIES) / _HALF_WIDTH**0.5
    return np.concat([0 * x + 1, cosines * _FREQUENCIES / (1 + (x / _REACH) ** 2) ** 1.5], axis=-2)


def feature_variances() -> np.ndarray:
    """The features' prior variances, as kinds x features, for a Matérn 5/2 kernel."""
    rate = 5**0.5 / LENGTH_SCALES
    spectrum = AMPLITUDES**2 * 16 / 3 * rate**5 / (rate**2 + _FREQUENCIES**2) ** 3
    return np.column_stack([np.full(len(rate), _TREND_VARIANCE), spectrum.T])
