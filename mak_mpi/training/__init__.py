"""Calibrating the estimator on simulated boxes and mock surveys."""
