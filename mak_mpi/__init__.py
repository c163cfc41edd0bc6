"""Monge-Ampere-Kantorovich reconstruction on any number of MPI ranks.

The names in `__all__` are the public API, and the subpackages are private. Each name loads on first use, so importing
mak_mpi starts neither MPI nor PETSc.
"""

import lazy_loader

# __init__.pyi lists the public names, for this call and for editors alike.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
