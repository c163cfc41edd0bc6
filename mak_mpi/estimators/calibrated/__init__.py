"""The calibrated estimator, which applies fitted weights. The fit itself is in mak_mpi/calibration/.

It estimates the linear field as a sum over *features* F_f, which are fields made from the solved cells:

    delta(k) = sum_f w_f(|k|, mu) F_f(k).

features.py      makes the F_f
weights.py       holds the w_f
calibration.py   wraps them in the public class, and reads and writes its file
soundness.py     checks that a file's weights are whole
conditions.py    says which points a set of weights suits
anisotropy.py    tells from the points whether they are in redshift space
verdict.py       judges weights by how they did on the simulation that was left out
shipped.py       gives the weights for matter that come with mak_mpi
galaxy_weights.py  gives those for galaxies
weighted_sum.py  forms the sum
estimator.py     chooses weights for a job, and gives its field
"""
