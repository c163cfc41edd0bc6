"""Catalogue files that are read in pieces and written again in their own format, with some columns replaced."""
