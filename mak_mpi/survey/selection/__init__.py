"""Where a survey could have seen galaxies, and whether its galaxies and randoms agree on that."""
