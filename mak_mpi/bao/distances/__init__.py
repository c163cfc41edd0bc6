"""From a sample's clustering to its distances over the sound horizon. From the bottom up:

template.py     the linear spectrum whose wiggles are fitted, and its sound horizon
measurement.py  a table of multipoles of P or of xi, with what is needed to predict it
transforms.py   the matrix that takes a model's multipoles to such a table, through the window
covariance.py   a table's covariance: given, from mocks, or Gaussian
settings.py     the choices of a fit, and their defaults
model.py        DESI's model, and its chi^2 at given alphas
posterior.py    the alphas' distribution
verdict.py      whether there is a detection, and what is doubtful
fit.py          all that for one measurement
files.py        reading and writing tables and matrices
analysis.py     what a fit is asked to do, and all that it has found
samples.py      fitting a table, a survey's points, or its folder
record.py       what distances.json holds
figure.py       the picture
folder.py       the folder of outputs
api.py          the public function
"""
