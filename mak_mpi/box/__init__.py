"""Reconstruction of a periodic box, by transport and by the standard method."""
