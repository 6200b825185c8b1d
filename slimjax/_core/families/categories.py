"""Unordered categories: the multinomial logit."""

from typing import Any

import numpy as np

from slimjax._core.families.family import FAR, Derivatives, Family, blocks, one_hot, uniform
from slimjax._numerics.arrays import namespace


class Categories(Family):
    """Each level has an output of the predictor, and a parameter that adds to it."""

    def unused(self, num_levels: Any, width: int) -> Any:
        return -FAR * (np.arange(width) >= num_levels[..., None])

    def log_shares(self, predictor: Any, parameters: Any) -> Any:
        """... x levels x rows: the log probability of each level."""
        xp, logits = namespace(predictor, parameters), predictor + parameters[..., None]
        logits = logits - logits.max(-2, keepdims=True)
        return logits - xp.log(xp.exp(logits).sum(-2, keepdims=True))

    def log_prob(self, codes: Any, predictor: Any, parameters: Any) -> Any:
        log_shares = self.log_shares(predictor, parameters)
        return (one_hot(codes, parameters.shape[-1], log_shares) * log_shares).sum(-2)

    def sample(self, generator: Any, predictor: Any, parameters: Any) -> Any:
        xp = namespace(predictor, parameters)
        sums = xp.cumsum(xp.exp(self.log_shares(predictor, parameters)), -2)
        total = sums[..., -1:, :]
        return (sums < total * uniform(generator, total.shape)).sum(-2)

    def below(self, codes: np.ndarray, predictor: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        is_lower = np.arange(parameters.shape[-1])[:, None] < codes[..., None, :]
        return (np.exp(self.log_shares(predictor, parameters)) * is_lower).sum(-2)

    def mean(self, predictor: np.ndarray, parameters: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.exp(self.log_shares(predictor, parameters))[..., ~np.isnan(levels), :]

    def num_outputs(self, width: int) -> int:
        return width

    def start(self, codes: Any, weights: Any, unused: Any) -> Any:
        xp, in_use = namespace(codes, weights, unused), unused == 0
        logits = xp.log(one_hot(codes, len(unused), weights) @ weights + 0.5)
        return xp.where(in_use, logits - logits @ in_use / in_use.sum(), unused)

    def derivatives(
        self, codes: Any, weights: Any, design: Any, predictor: Any, parameters: Any
    ) -> Derivatives:
        xp, width = namespace(predictor), parameters.shape[-1]
        shares = xp.exp(self.log_shares(predictor, parameters)).astype(design.dtype)
        residual = weights * (one_hot(codes, width, design) - shares)
        batch, (size, num_rows) = shares.shape[:-2], design.shape[-2:]
        gradient = [(residual @ design.mT).reshape(*batch, -1), residual.sum(-1)]

        # The information is diag(p) - p pᵀ in each row, times the products of the regressors.
        spread = (shares[..., None, :] * design[..., None, :, :]).reshape(*batch, -1, num_rows)
        weighted, level = spread * weights, np.repeat(np.arange(width), size)
        same_level = xp.tile(weighted @ design.mT, width) * (level[:, None] == level)
        own_level = weighted.sum(-1)[..., None] * (level[:, None] == np.arange(width))
        totals = (shares * weights).sum(-1)[..., None] * np.eye(width)
        information = blocks(
            same_level - weighted @ spread.mT,
            own_level - weighted @ shares.mT,
            totals - shares * weights @ shares.mT,
        )
        return Derivatives(xp.concatenate(gradient, -1), information)
