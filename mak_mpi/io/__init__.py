"""Reading other codes' files, and reading and writing our own.

tables/ reads and rewrites tables in general formats, such as FITS, and text/ parses text. simulations/ turns a
snapshot or a halo catalogue into a Catalog. outputs/ holds the files that mak_mpi writes. The modules beside them are
what they share, such as units and the wording of errors.
"""
