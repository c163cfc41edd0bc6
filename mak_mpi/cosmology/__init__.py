"""Distances, the growth of structure, linear power spectra, and the move into redshift space."""
