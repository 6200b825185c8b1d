"""The one place that knows ArviZ 0.x from 1.x."""

from typing import Any

import numpy as np

Group = dict[str, tuple[np.ndarray, list[str]]]
"""Arrays by name, each with the names of its axes after chain and draw.

No axis may be called "variable": ArviZ 1.x takes that name when it stacks a summary.
"""


def inference_data(groups: dict[str, Group], coords: dict[str, list[Any]]) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
    import arviz  # Slow to import, and most fits never need it.

    arrays: dict[str, Any] = {
        group: {name: values for name, (values, _) in entries.items()}
        for group, entries in groups.items()
    }
    dims = {name: axes for entries in groups.values() for name, (_, axes) in entries.items()}
    if int(arviz.__version__.split(".")[0]) >= 1:
        return arviz.from_dict(arrays, coords=coords, dims=dims)
    return arviz.from_dict(**arrays, coords=coords, dims=dims)
