"""The DAG: its model, sampler, fit and results."""
