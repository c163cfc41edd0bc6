"""The stages of a survey's reconstruction, which pipeline.py runs in their order.

    painting.py      galaxies and randoms   ->  PaintedSurvey   their weights on a mesh
    contrast.py      PaintedSurvey          ->  Contrast        the matter's smoothed density contrast
    linear_flow.py   Contrast               ->  LinearShifts    the standard method's result

The standard method ends there. MAK uses that flow only to take the galaxies to real space, and goes on:

    claims.py        PaintedSurvey          ->  Claims          the volume of matter that each galaxy stands for
    dust.py          Claims                 ->  Target          galaxies, and dust that holds the rest of the matter
    transport.py     Target                 ->  Flow            the displacement that optimal transport gives
    linear_field.py  Target and transport   ->  Cells           what the calibrated estimator needs
"""
