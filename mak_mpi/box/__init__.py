"""Reconstruction of a periodic box, by transport and by the standard method.

api.py         the public functions `reconstruct` and `remesh`
job.py         the one job that those functions, the commands and `calibrate` run
stages.py      its stages: dust, the transport and the mesh
settings.py    its choices
particles.py   its input
result.py      its result, and that result's file
dust.py        the mass that tracers do not hold
conditions.py  what a box means for the calibrated estimator
resources.py   the memory, time and disk space that a job needs
standard.py    the standard method, which shares none of the stages
"""
