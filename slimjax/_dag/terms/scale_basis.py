"""How a parent acts on the log scale of the noise: by Legendre polynomials of a bounded function.

So the noise can rise, fall or dip with the parent, and stays finite however far out that lies.
"""

from typing import Any

import numpy as np

SCALE_VARIANCES = np.array([1.0, 0.5, 0.25])
"""The prior variance of each coefficient."""
_REACH = 1.5


def scale_features(x: Any) -> Any:
    """Evaluate the basis, from ... x rows to ... x features x rows, in NumPy or JAX."""
    u = x / (x**2 + _REACH**2) ** 0.5
    return x.__array_namespace__().stack([u, 1.5 * u**2 - 0.5, (2.5 * u**2 - 1.5) * u], axis=-2)


def scale_feature_slopes(x: np.ndarray) -> np.ndarray:
    """The derivatives of `scale_features`."""
    u, slope = x / (x**2 + _REACH**2) ** 0.5, _REACH**2 / (x**2 + _REACH**2) ** 1.5
    return np.stack([slope, 3 * u * slope, (7.5 * u**2 - 1.5) * slope], axis=-2)
