"""The factor model, also over time: its model, sampler, fit and results."""
