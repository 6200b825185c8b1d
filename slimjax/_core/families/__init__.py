"""The distributions of discrete columns, given their linear predictors."""
