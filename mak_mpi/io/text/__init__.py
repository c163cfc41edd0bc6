"""Parsing text as people save it: tables of numbers, linear power spectra and TOML configurations."""
