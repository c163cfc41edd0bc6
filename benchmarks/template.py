"""Writes the BAO template that comes with mak_mpi, by CAMB, and checks how a table's sound horizon is estimated.

python benchmarks/template.py
"""

import numpy as np
from measure import markdown

from mak_mpi.bao.distances.template import BUILT_IN, camb_template, template_of
from mak_mpi.cosmology.eisenstein_hu import SPECTRAL_INDEX
from mak_mpi.cosmology.growth import PLANCK15_H, PLANCK15_OMEGA_M

PLANCK15_BARYONS = 0.0223
OTHERS = [
    (0.25, 0.73, 0.024, 1.0),
    (0.27, 0.70, 0.0225, 0.95),
    (0.3152, 0.6736, 0.02237, 0.965),
    (0.35, 0.68, 0.021, 0.93),
]


def main() -> None:
    template = camb_template(PLANCK15_OMEGA_M, PLANCK15_H, PLANCK15_BARYONS, SPECTRAL_INDEX)
    header = f"{template.origin}; z = 0\nsound_horizon = {template.sound_horizon:.4f}\nk [h/Mpc]  P [(Mpc/h)^3]"
    np.savetxt(BUILT_IN, np.column_stack([template.spectrum.k, template.spectrum.power]), "%.7g", header=header)
    rows = []
    for parameters in OTHERS:
        true = camb_template(*parameters)
        ratio = template_of(true.spectrum, None).sound_horizon / true.sound_horizon
        rows.append({"template": true.origin, "estimated over true sound horizon": f"{ratio:.4f}"})
    print(markdown("Sound horizons from the wiggles", rows))


if __name__ == "__main__":
    main()
