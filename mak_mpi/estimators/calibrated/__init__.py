"""The calibrated estimator: features of the cells, and weights that turn them into the linear field."""
