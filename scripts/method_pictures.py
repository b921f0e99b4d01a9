"""Draws the two diagrams of docs/method.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch, Rectangle

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
_GREY, _BLUE, _ORANGE, _GREEN, _RED = "#ececec", "#d7e7f7", "#fde5c8", "#d9efd5", "#c8401e"
_WIDTH, _HEIGHT = 1.9, 0.9
# Each box's centre, colour and text.
_BOXES = {
    "prescan": (0, 2.4, _GREY, "Multi-echo\nprescan"),
    "scan": (0, 1.2, _GREY, "Scan, with\nnoise scans"),
    "fields": (0, 0, _GREY, "Camera, GIRF or\nnominal trajectory"),
    "maps": (2.5, 2.4, _BLUE, "Sensitivities $S$,\n$B_0$ and mask"),
    "samples": (2.5, 1.2, _BLUE, "Whitened\nsamples $\\sigma$"),
    "terms": (2.5, 0, _BLUE, "Field terms\n$k_p(t)$"),
    "solver": (5.2, 1.2, _ORANGE, "CG solves\n$E^H E\\,\\rho = E^H \\sigma$"),
    "filter": (7.6, 1.2, _ORANGE, "k-space\nfilter $f$"),
    "image": (10, 1.2, _GREEN, "Image $\\rho$"),
}
_PATHS = ("prescan maps solver", "scan samples solver filter image", "fields terms solver")
_MATRIX, _SAMPLES, _TURNS = 16, 2049, 6


def chain() -> Figure:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    axes = figure.subplots()
    for x, y, colour, text in _BOXES.values():
        corner = x - _WIDTH / 2, y - _HEIGHT / 2
        axes.add_patch(FancyBboxPatch(corner, _WIDTH, _HEIGHT, "round,pad=0.02", facecolor=colour, edgecolor="grey"))
        axes.text(x, y, text, ha="center", va="center", size=11)
    for names in map(str.split, _PATHS):
        for (x0, y0, *_), (x1, y1, *_) in zip(map(_BOXES.get, names), map(_BOXES.get, names[1:]), strict=False):
            end = x1 - _WIDTH / 2, y1 + (y0 - y1) / 4
            axes.annotate("", end, (x0 + _WIDTH / 2, y0), arrowprops={"arrowstyle": "-|>", "color": "black"})
    axes.set(xlim=(-1.05, 11.05), ylim=(-0.55, 2.95))
    axes.set_axis_off()
    return figure


def tile_tree() -> Figure:
    """The signals are sums over a random object under a spiral. The nodes are only a sketch."""
    progress = np.linspace(0, 1, _SAMPLES)
    k = np.pi * progress * np.exp(2j * np.pi * _TURNS * progress)  # rad a voxel
    random = np.random.default_rng(3)
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    rows = figure.subplots(3, 2, width_ratios=(1, 4.5))
    for (layout, signal), side in zip(rows, (2, 4, 8), strict=True):
        middle = _MATRIX / 2, _MATRIX / 2
        layout.add_patch(Circle(middle, 0.48 * _MATRIX, facecolor=_GREY))
        for edge in range(0, _MATRIX, side):
            layout.axhline(edge, color="grey", linewidth=0.6)
            layout.axvline(edge, color="grey", linewidth=0.6)
        layout.add_patch(Rectangle(middle, side, side, facecolor=_RED, alpha=0.75))
        layout.set(xlim=(0, _MATRIX), ylim=(0, _MATRIX), aspect="equal", xticks=[], yticks=[])

        x, y = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2  # from the tile's centre
        voxels = random.standard_normal((side**2, 2)) @ [1, 1j]
        summed = (np.exp(1j * (np.outer(k.real, x) + np.outer(k.imag, y))) @ voxels).real
        step = _SAMPLES // (32 * side)
        signal.plot(progress, summed, color="black", linewidth=0.8)
        signal.plot(progress[::step], summed[::step], "o", color=_RED, markersize=3, label="Nodes")
        signal.set(xlim=(0, 1), xticks=[], yticks=[])
    titles = "A small tile's signal, demodulated by its centre", "Four such tiles, joined", "Four of those, joined"
    for signal, title in zip(rows[:, 1], titles, strict=True):
        signal.set_title(title, loc="left", size=11)
    rows[0, 1].legend(loc="lower left")
    rows[-1, 1].set_xlabel("Time along a spiral readout")
    return figure


if __name__ == "__main__":
    chain().savefig(IMAGES / "chain.png", dpi=90)
    tile_tree().savefig(IMAGES / "tile-tree.png", dpi=90)
