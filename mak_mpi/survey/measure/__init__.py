"""A survey's spectrum from its files, for the multipoles command. From the bottom up:

runs.py           what the record of a finished reconstruction says, and which run wrote a file
run_inputs.py     finding a run's inputs again, unchanged
request.py        the files of a sample, and how to read them
rows.py           catalogues as points, and catalogues of which only some rows count
displacements.py  where the shifted galaxies were
originals.py      the original of each file of shifted randoms
provenance.py     whether the records agree with the roles that the files have been given
strays.py         the rows that counted in the reconstruction
sample.py         the checked rows that are measured, which may be a bin of redshift
folder.py         the sample that a run's folder stands for
spectrum.py       the comparison of galaxies and randoms, and the measurement
"""
