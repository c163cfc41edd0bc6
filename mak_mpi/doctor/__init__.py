"""Checks an installation.

Any import may be the fault, so only `trials` needs more than the standard library and lazy_loader, without which no
part of mak_mpi loads.
"""
