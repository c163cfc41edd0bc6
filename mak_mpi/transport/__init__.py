"""Semi-discrete optimal transport in a periodic box. Nothing here knows about cosmology.

Each *site*, a distinct point x_i, has a number psi_i. Its Laguerre *cell* holds the q for which
|x_i - q|^2 / 2 - psi_i is less than for any other site, and the cells of all sites are a *diagram*. Raising a psi
enlarges its cell. The transport is the diagram in which every cell has its *target* volume.

solver.py is the way in. It gives newton.py a diagram (diagram.py), and for each step hessian.py solves a linear
system: PETSc's conjugate gradients (petsc.py, operators.py) on a graph Laplacian (laplacian.py), preconditioned by
multigrid.py.
"""
