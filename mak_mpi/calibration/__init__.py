"""The calibrated estimator: features of the cells, their weights, and the fit that finds those."""
