"""The stages of a survey's reconstruction.

    painting.py      galaxies and randoms   ->  PaintedSurvey   their weights on a mesh
    contrast.py      PaintedSurvey          ->  Contrast        the matter's smoothed density contrast
    linear_flow.py   Contrast               ->  LinearShifts    the standard method's result

The standard method ends there. MAK uses that flow only to take the galaxies to real space, and goes on:

    claims.py        PaintedSurvey          ->  Claims          the volume of matter that each galaxy stands for
    dust.py          Claims                 ->  Target          galaxies, and dust that holds the rest of the matter
    transport.py     Target                 ->  Transport       a cell for each of those points
    cell_flow.py     Target and transport   ->  Flow            the displacement that the cells show
    linear_field.py  Target and transport   ->  Cells           what the calibrated estimator needs
    galaxy_field.py  Cells                  ->  Field           the linear field, by the shipped weights for galaxies

Callers paint their points a batch at a time, and pipeline.py then runs the other stages. The public classes call the
contrast and the linear flow themselves, since pyrecon's interface makes those separate calls. The stages share:

    settings.py      the user's choices
    tracers.py       the bias, the growth rate and the line of sight
    sizing.py        the mesh's default cell, and the memory that is needed
    occupied.py      the nodes that have randoms, on which pipeline.py's `examine` runs the next two
    union.py         several tracers as one sample
    assigned.py      what the classes hold of each tracer
    bias_estimate.py the bias, if the user does not give it
    strays.py        galaxies outside the randoms, which may be dropped
    thinning.py      where a sample fades into shot noise, which MAK damps; radial_weights.py helps to tell
    plateau.py       the randoms' density without its fading at the edges
    shifts.py        each method's result, which can be read at any point
    dust_lattice.py  the lattice of the dust, and its spacing
    dust_blocks.py   merging the dust far from the survey
    fingerprint.py   how a checkpoint is known to belong to a survey
"""
