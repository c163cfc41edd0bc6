"""Distributed periodic meshes: FFTs, painting and spectra."""
