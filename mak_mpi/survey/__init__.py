"""Galaxy surveys: reconstruction under a selection function, sky catalogues, mocks and their spectra."""
