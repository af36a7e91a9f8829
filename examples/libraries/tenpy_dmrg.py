"""The ground state of an XX chain by TeNPy's DMRG. Nothing here knows of krylovcond.

    krylovcond run examples/libraries/tenpy_dmrg.py

Each update of two sites is a Lanczos solve, and the report folds them all into one entry.
"""

import numpy as np
import tenpy

SITES = 12

model = tenpy.XXZChain({"L": SITES, "Jxx": 1.0, "Jz": 0.0, "hz": 0.0, "bc_MPS": "finite"})
psi = tenpy.MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
options = {
    "diag_method": "lanczos",  # by default, TeNPy gives its smallest problems to a dense solver
    "min_sweeps": 5,
    "trunc_params": {"chi_max": 64, "svd_min": 1e-10},
}
energy, _ = tenpy.TwoSiteDMRGEngine(psi, model, options).run()

# The chain is one of free fermions, which fill the levels below zero.
levels = np.cos(np.pi * np.arange(1, SITES + 1) / (SITES + 1))
print(f"DMRG energy  {energy:.12f}")
print(f"exact energy {levels[levels < 0].sum():.12f}")
