"""Small problems whose matrix is written out."""

from dataclasses import dataclass

import numpy as np

from nfsense_core import Grid, Maps


def noise(*shape, seed=0):
    """Complex, of variance 1."""
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@dataclass(eq=False)
class Case:
    maps: Maps
    terms: np.ndarray  # (1, samples, 4)
    image: np.ndarray
    deviation: float  # of a sample's noise

    def __post_init__(self):
        phase = self.terms[..., 1:] @ self.maps.grid.positions_m(self.maps.mask).T
        self.matrix = np.exp(1j * phase)[:, :, None] * self.maps.sensitivities[:, self.maps.mask]
        self._signal = self.signal(self.image)

    def signal(self, image):
        return self.matrix @ image[self.maps.mask]

    def inputs(self, seed=1):
        data = self._signal + self.deviation * noise(*self._signal.shape, seed=seed)
        given = {"data": data, "times": np.zeros(self.terms.shape[:2]), "terms": self.terms, "maps": self.maps}
        return given | {"kspace_filter": False, "engine": "exact", "threads": 1}


def head(size, cells, snr):
    """Two discs amid four coils of uneven gain, sampled at `cells` (samples, 2), in steps of 1/FOV."""
    grid = Grid((1, size, size), (0.004, 0.2 / size, 0.2 / size))
    x, y, _ = np.moveaxis(grid.positions_m(), -1, 0) / 0.1
    place = x + 1j * y
    image = (abs(place) < 0.75) * (1 + (abs(place - 0.2) < 0.3)) * np.exp(0.5j * x)
    offsets = place - 1.4 * 1j ** np.arange(4)[:, None, None, None]
    maps = Maps(grid, 3 * (1.3 + x) / offsets, 0 * x, abs(place) < 0.95)
    terms = np.pad(cells * 2 * np.pi / 0.2, [(0, 0), (1, 1)])[None]
    return Case(maps, terms, image, 6 * len(cells) ** 0.5 / snr)


def undersampled(size=20, snr=12):
    along = np.linspace(0, 1, size**2 * 3 // 4) ** 0.6
    spiral = size / 2 * along * np.exp(2j * np.pi * along * size / 2 / 2.5)
    return head(size, np.column_stack([spiral.real, spiral.imag]), snr)


def cartesian(size, step, snr):
    lines, columns = np.mgrid[0:size:step, 0:size] - size // 2
    return head(size, np.column_stack([columns.ravel(), lines.ravel()]), snr)
