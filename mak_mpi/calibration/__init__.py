"""Fitting the calibrated estimator's weights to simulations. mak_mpi/estimators/calibrated/ applies them.

api.py          the public function `calibrate`
job.py          what that function and its command both run
simulations.py  the boxes that are made if the user gives none
halo_simulations.py  those for galaxies in halos
agreement.py    how a linear field compares with its own catalogue
field_checks.py what is refused of that
sizing.py       the memory that a sample needs
boxes.py        a simulated box as a sample
surveys.py      a mock survey as a sample
sample.py       a sample, which is a solve's features beside the true linear field, and the weights for several
spectra.py      a sample's cross spectra
fit.py          the least-squares fit to those spectra
"""
