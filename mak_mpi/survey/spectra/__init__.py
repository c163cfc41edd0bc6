"""A survey's power spectrum. From the bottom up:

points.py         the weighted points that are measured, wherever they come from
normalisation.py  the integral of the squared density, in pypower's convention
box.py            the box, the mesh and the bins
fkp.py            the estimator
modes.py          a spectrum in very thin shells, which gives any bins of P(k) and any counts of pairs
window.py         the window's multipoles, from the randoms
coupling.py       how the window couples the modes, for a covariance
clustering.py     all three for one sample, and from them the correlation function
pairing.py        shifted points beside their originals, row by row
shift_checks.py   whether the shifted randoms belong to the original ones, and to the galaxies
api.py            the public function
"""
