"""The BAO analysis: the fit of the scale, the covariance of spectra, and the study that compares the methods."""
