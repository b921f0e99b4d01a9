"""The demo's picture."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def draw_panels(panels: Mapping[str, np.ndarray], path: Path) -> None:
    """Magnitudes (phase, read) side by side under their titles, in the window of the first, as a PNG."""
    figure = Figure(figsize=(3.2 * len(panels), 3.7), facecolor="black", layout="constrained")
    brightest = 1.1 * float(np.percentile(next(iter(panels.values())), 99.5))
    for axes, (title, magnitude) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(magnitude, cmap="gray", vmin=0, vmax=brightest, interpolation="lanczos")
        axes.set_title(title, color="white")
        axes.set_axis_off()
    figure.savefig(path, format="png", dpi=100)
