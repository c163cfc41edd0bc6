"""Fitting the calibrated estimator's weights to simulated boxes and mock surveys."""
