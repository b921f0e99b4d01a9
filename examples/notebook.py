"""From files to an image in one call, then the same image with a solver of your own.

nfsense demo
python examples/notebook.py nfsense-demo/scan.h5 nfsense-demo/prescan.h5
"""

import sys

import numpy as np
from scipy.sparse.linalg import lsqr

import nfsense

scan, prescan = sys.argv[1:]

# What `nfsense recon` does. Every setting is a keyword.
image = nfsense.recon(scan, prescan=prescan, iterations=15)[0]
magnitude = image.data[0]  # (slice, phase, read)
print(f"recon: {magnitude.shape} voxels, residual {image.meta['nfsense_residual']}")

# The arrays that the solver was given: whitened samples, their times and field terms, and the maps.
arrays = nfsense.read(scan, prescan=prescan)[0]
maps = arrays.maps
print(f"read: {arrays}")

# An experiment: what do the field terms above the first order add?
full = nfsense.reconstruct(**arrays, iterations=15)
linear = nfsense.reconstruct(arrays.data, times=arrays.times, terms=arrays.terms[..., :4], maps=maps, iterations=15)
print(f"residual with all terms {full.residual:.3f}, with the first order only {linear.residual:.3f}")

# The encoding operator, in one of SciPy's solvers.
E = nfsense.encoding_operator(
    times=arrays.times,
    terms=arrays.terms,
    positions=maps.grid.positions_m(maps.mask),
    b0_hz=maps.b0_hz[maps.mask],
    sensitivities=maps.sensitivities[:, maps.mask].T,
)
own = np.zeros(maps.grid.shape, complex)
own[maps.mask] = lsqr(E.as_linear_operator(), arrays.data.ravel(), iter_lim=15)[0]
difference = np.linalg.norm(own - full.image) / np.linalg.norm(full.image)
print(f"LSQR on the {E.shape[0]} x {E.shape[1]} operator, with no k-space filter, differs by {difference:.1%}")
