"""Which kinds of term a model has: by its options, or by what its draws hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slimjax._core.sites import Draws
from slimjax._dag.terms.covariates import Covariates
from slimjax._dag.terms.curves import Curves
from slimjax._dag.terms.groups import GroupScales, Shifts
from slimjax._dag.terms.hidden import HiddenCauses
from slimjax._dag.terms.lags import LaggedCurves, LaggedLevels, LaggedScales, Lags
from slimjax._dag.terms.layout import Terms
from slimjax._dag.terms.levels import Levels
from slimjax._dag.terms.linear import Linear
from slimjax._dag.terms.scales import Scales
from slimjax._dag.terms.subjects import SubjectLevels


def terms_for(
    size: int,
    num_latent: int,
    nonlinear: bool,
    scales: bool = False,
    num_levels: int = 0,
    num_groups: int = 0,
    lags: int = 0,
    num_subjects: int = 0,
    num_covariates: int = 0,
) -> Terms:
    """`num_levels` is the width of the columns' levels if any is categorical, and else zero."""
    kinds = [
        Linear(size),
        HiddenCauses(num_latent),
        Shifts(num_groups),
        Lags(lags * size, lags=lags),
        Covariates(num_covariates),
        Levels(size if num_levels else 0, num_levels=num_levels),
        LaggedLevels(lags * size if num_levels else 0, num_levels=num_levels, lags=lags),
        Curves(size if nonlinear else 0),
        LaggedCurves(lags * size if nonlinear else 0, lags=lags),
        SubjectLevels(min(num_subjects, 1), size=size, num_subjects=num_subjects),
        Scales(size if scales else 0),
        LaggedScales(lags * size if scales else 0, lags=lags),
        GroupScales(num_groups, size=size),
    ]
    return Terms.of(kind for kind in kinds if kind.count)


def terms_of(draws: Mapping[str, Any]) -> Terms:
    """The terms of one draw or many. The kinds hold no values until they `read` some."""

    def length(name: str, axis: int = -1) -> int:
        return draws[name].shape[axis] if name in draws else 0

    widest = terms_for(
        length("weights"),
        length("hidden_shape"),
        True,
        True,
        length("level_effects"),
        length("group_scales", -3),
        length("lag_density", -2),
        length("subject_levels", -2),
        length("covariate_density"),
    )
    return Terms.of(kind for kind in widest.kinds if not kind.kept or kind.kept[0] in draws)


def zero_draws(terms: Terms, count: int) -> Draws:
    """`count` draws of the sites that a fit keeps for these terms, all zero."""
    row = np.zeros(terms.size, np.float32)
    sites = {"intercept": row, "noise_variance": row, "source_shape": row.astype(np.int32)}
    sites["weights"] = np.zeros((terms.num_scalars - 1, terms.size), np.float32)
    for kind in terms.kinds:
        sites |= kind.zeros()
    return {name: np.zeros((count, *one.shape), one.dtype) for name, one in sites.items()}
