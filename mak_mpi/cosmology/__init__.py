"""Growth of structure and linear power spectra."""
