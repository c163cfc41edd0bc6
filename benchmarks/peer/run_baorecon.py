"""baorecon's iterative FFT on the arrays of IN.npz, for benchmarks/surveys.py. It needs an environment of its own.

python benchmarks/peer/run_baorecon.py IN.npz OUT.npz
"""

import sys
import time

import numpy as np
from baorecon import BAOReconstructor

given = dict(np.load(sys.argv[1]))
for _ in range(2):  # the first run compiles
    start = time.perf_counter()
    data, randoms = BAOReconstructor(
        given["data"],
        given["randoms"],
        given["data_weights"],
        given["randoms_weights"],
        nmesh=int(given["nmesh"]),
        boxsize=float(given["boxsize"]),
        boxcentre=given["boxcenter"],
        R_sm=float(given["smoothing"]),
        f=float(given["f"]),
        bias=float(given["bias"]),
        rectype="rec-iso",
        solver_type="ifft",
    ).run_reconstruction()
    seconds = time.perf_counter() - start
np.savez(sys.argv[2], data=data, randoms=randoms, seconds=seconds)
