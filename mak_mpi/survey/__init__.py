"""Galaxy surveys. From the bottom up:

geometry.py   the periodic box around a survey
selection/    where galaxies could have been seen, and whether galaxies and randoms agree on that
catalogs/     catalogue files as checked positions and weights
recon/        the stages of both methods of reconstruction
spectra/      the power spectrum's multipoles
mocks/        mock surveys, cut out of simulations
classes.py    the stages behind pyrecon's interface
job/          the stages from files to files, for the survey command
measure/      the spectrum from files, or from the folder of a job, for the multipoles command
"""
