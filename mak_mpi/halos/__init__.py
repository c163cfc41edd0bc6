"""Halos in a periodic box, and the galaxies in them.

bricks.py      shares the particles out by place, with ghosts
groups.py      joins them into friends-of-friends groups, across the ranks
finder.py      the public `find_halos`, which measures those groups
theory.py      the published abundance and bias of halos
occupation.py  how many galaxies a halo holds, and the occupation that has a given density and bias
galaxies.py    the public `populate_halos`, which places them
"""
