"""Grids of image panels, saved as small PNG files."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

PANEL_INCHES, DPI = 1.8, 100


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    values: np.ndarray  # (slice, phase, read), of which the middle slice is shown, or (rows, columns)
    limits: tuple[float, float] = (0.0, 1.1)
    aspect: float = 1.0


def panels(rows: list[list[Panel]]) -> Figure:
    figure = Figure((PANEL_INCHES * len(rows[0]), (PANEL_INCHES + 0.2) * len(rows)), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.01, h_pad=0.02, wspace=0, hspace=0)
    for row, cells in zip(rows, figure.subplots(len(rows), len(rows[0]), squeeze=False), strict=True):
        for panel, axes in zip(row, cells, strict=True):
            plane = panel.values[len(panel.values) // 2] if panel.values.ndim == 3 else panel.values
            axes.imshow(plane, "gray", aspect=panel.aspect, vmin=panel.limits[0], vmax=panel.limits[1])
            axes.set_title(panel.title, fontsize=8, pad=2)
            axes.set_axis_off()
    return figure


def save(figure: Figure, path: Path) -> None:
    """With a palette, which keeps the file small."""
    full = io.BytesIO()
    figure.savefig(full, format="png", dpi=DPI)
    with Image.open(full) as image:
        coloured = np.ptp(np.asarray(image)[..., :3], axis=-1).any()
        image.convert("RGB").quantize(256 if coloured else 48, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
