"""Estimators, which turn the cells of a solved transport into the linear density field on a mesh.

Those of analytic.py are formulas. That of calibrated/ applies weights that were fitted to simulations.
"""
