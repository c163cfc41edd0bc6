"""Where a survey could have seen galaxies, and whether its galaxies and randoms agree on that.

A selection that is stated:

    footprint.py, mask.py   the part of the sky that is covered
    function.py             that times a density in distance, and randoms drawn from it

A selection that randoms trace, from the bottom up:

    pixels.py, census.py    the histograms from which all the rest is found
    coverage.py             where galaxies count, and which pieces of the sky touch
    counts.py               the sums over a part of a survey, and how surely two parts differ
    patches.py              those sums for one region, on the sky and in distance
    clustering.py           how much real clustering to allow for
    ratio.py                the test of the ratio of galaxies to randoms
    regions.py              which pieces get a ratio of their own
    places.py, causes.py    the words for a fault
    mismatch.py, extent.py  the findings, and which of them stop a run
"""
