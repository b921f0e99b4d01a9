"""The sections that show images and maps."""

import io
from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element

import matplotlib
import numpy as np
from PIL import Image

from gadgets.output.report.markup import picture, section, tag
from gadgets.output.report.views import Coils, Cut, View

_LEVELS = 255  # the palette's last entry is for voxels without a value
_FEWEST_REPETITIONS = 3  # for a temporal SNR
_SHADES = 85  # of each of the masks' three colours
_MASK_COLOURS = {"trusted": (110, 205, 190), "reconstructed": (240, 170, 70), "outside": (12, 14, 20)}


def images_section(views: Sequence[View], offered: int, has_repetitions: bool) -> Element | None:
    shown = [(view, view.magnitude) for view in views if view.magnitude is not None]
    if not shown:
        return None
    brightest = 1.1 * _percentile((magnitude[view.mask] for view, magnitude in shown), 99.5) or 1.0
    note = "Magnitudes" + (" of each slice's first repetition" if has_repetitions else "") + ", in one window."
    note += f" {len(views)} of {offered} planes are shown." if offered > len(views) else ""
    tiles = (_view_tile(view, _coloured(magnitude / brightest, "gray"), "Magnitude") for view, magnitude in shown)
    return section("Images", note, _grid(tiles, len(shown)), _scale("gray", "0", f"{brightest:.3g}"))


def noise_section(views: Sequence[View]) -> Element | None:
    note = "The standard deviation of each voxel's magnitude from thermal noise, in the images' units."
    return _map_section("Noise", note, [(view, view.noise) for view in views if view.noise is not None])


def gfactor_section(views: Sequence[View]) -> Element | None:
    note = "The noise, over that of as many samples without aliasing. An early stop or a regulariser lowers it."
    return _map_section("g-factor", note, [(view, view.gfactor) for view in views if view.gfactor is not None])


def temporal_snr_section(views: Sequence[View]) -> Element | None:
    shown = [(view, view.scatter.snr()) for view in views if view.scatter.count >= _FEWEST_REPETITIONS]
    note = "Each voxel's mean over its standard deviation through the series. Drift, motion and activation lower it."
    return _map_section("Temporal SNR", note, shown)


def _map_section(title: str, note: str, shown: Sequence[tuple[View, np.ndarray]]) -> Element | None:
    """Of maps (rows, columns) that start at zero, and mean something only inside the mask."""
    inside = [values[view.mask] for view, values in shown]
    if not shown or not (limit := float(f"{_percentile(inside, 99.5):.2g}")):
        return None
    note += f" The median inside the masks shown is {_percentile(inside, 50):.3g}."
    tiles = (_view_tile(view, _coloured(values / limit, "viridis", view.mask), title) for view, values in shown)
    return section(title, note, _grid(tiles, len(shown), "maps"), _scale("viridis", "0", f"{limit:g}"))


def prescan_section(views: Sequence[View]) -> Element | None:
    shown = [(view, view.prescan) for view in views if view.prescan is not None]
    if not shown or not (brightest := 1.1 * _percentile((prescan[view.mask] for view, prescan in shown), 99.5)):
        return None
    note = "Its first echo, as the root sum of squares over the coils."
    if any(view.magnitude is not None for view in views):
        note += " It is on the images' grid, so an outline that differs points to motion or to wrong geometry."
    tiles = (_view_tile(view, _coloured(prescan / brightest, "gray"), "Prescan") for view, prescan in shown)
    return section("Prescan", note, _grid(tiles, len(shown)))


def masks_section(views: Sequence[View]) -> Element:
    note = "The image is solved for inside the mask."
    names = {"reconstructed": "mask", "outside": "outside"}
    if any(view.trusted is not None for view in views):
        note += " Where the prescan's signal was too weak to trust, the maps continue those of the neighbourhood."
        names = {"trusted": "trusted", "reconstructed": "in the mask, not trusted", "outside": "outside"}
    keys = (tag("span", tag("i", style=f"background:rgb{_MASK_COLOURS[key]}"), name) for key, name in names.items())
    tiles = (_view_tile(view, _mask_png(view), "Mask") for view in views)
    return section("Masks", note, _grid(tiles, len(views), "maps"), tag("p.legend", *keys))


def b0_section(views: Sequence[View]) -> Element:
    inside = np.concatenate([view.b0_hz[view.mask] for view in views])
    limit = max(1.0, float(f"{_percentile([np.abs(inside)], 99.5):.2g}"))
    note = "The masks are empty."
    if inside.size:
        low, median, high = np.percentile(inside, [0, 50, 100])
        note = f"Off-resonance inside the masks shown: {low:.0f} to {high:.0f} Hz, with a median of {median:.1f} Hz."
    tiles = (_view_tile(view, _coloured(0.5 + view.b0_hz / (2 * limit), "RdBu_r", view.mask), "B0") for view in views)
    return section("B0", note, _grid(tiles, len(views), "maps"), _scale("RdBu_r", f"−{limit:g} Hz", f"+{limit:g} Hz"))


def r2star_section(views: Sequence[View], may_be_used: bool) -> Element | None:
    shown = [(view, view.r2star) for view in views if view.r2star is not None]
    if not any(view.mask.any() for view, _ in shown):
        return None
    low, median, high = np.percentile(np.concatenate([rates[view.mask] for view, rates in shown]), [0, 50, 100])
    limit = max(10.0, float(f"{_percentile((rates[view.mask] for view, rates in shown), 99.5):.2g}"))
    note = f"R2* inside the masks shown: {low:.0f} to {high:.0f}/s, with a median of {median:.1f}/s."
    note += "" if may_be_used else " These images were made without it; r2star=true puts it into the model."
    tiles = (_view_tile(view, _coloured(rates / limit, "viridis", view.mask), "R2*") for view, rates in shown)
    return section("Decay", note, _grid(tiles, len(shown), "maps"), _scale("viridis", "0", f"{limit:g}/s"))


def sensitivities_section(coils: Coils) -> Element:
    magnitudes = np.abs(coils.sensitivities)
    strongest = _percentile([magnitudes[magnitudes > 0]], 99.9) or 1.0
    note = f"Magnitude and phase at {coils.cut.place}, "
    note += "as the solver had them, after any whitening." if coils.whitened else "of the prescan's channels."
    note += f" The first {len(coils.labels)} of {coils.total} are shown." if coils.total > len(coils.labels) else ""
    tiles = []
    for label, magnitude, phase in zip(coils.labels, magnitudes, np.angle(coils.sensitivities), strict=True):
        parts = {
            "Magnitude": _coloured(magnitude / strongest, "magma"),
            "Phase": _coloured(0.5 + phase / (2 * np.pi), "twilight", magnitude > 0),
        }
        pictures = (_stretched(png, f"{name} of {label}", coils.cut) for name, png in parts.items())
        tiles.append(tag("figure", tag("div.pair", *pictures), tag("figcaption", tag("span", label))))
    scales = tag("div.scales", _scale("magma", "0", f"{strongest:.2g}"), _scale("twilight", "−π", "+π"))
    return section("Sensitivities", note, tag("div.tiles.coils", *tiles), scales)


def _grid(tiles: Iterable[Element], count: int, kind: str = "images") -> Element:
    return tag(f"div.tiles.{kind}.{'few' if count <= 6 else 'many'}", *tiles)


def _view_tile(view: View, png: bytes, what: str) -> Element:
    cut = view.cut
    letters = tag("b.top", cut.top), tag("b.right", cut.right)
    frame = tag("div.frame", _stretched(png, f"{what} of {view.label} at {cut.place}", cut), *letters)
    return tag("figure", frame, tag("figcaption", tag("span", view.label), tag("span", cut.place)))


def _stretched(png: bytes, description: str, cut: Cut) -> Element:
    """In the proportions of its field of view, and no higher than it may be wide."""
    return picture(png, description, style=f"aspect-ratio:{cut.aspect:.4f};width:{min(1.0, cut.aspect):.1%}")


def _scale(colours: str, low: str, high: str) -> Element:
    bar = picture(_coloured(np.linspace(0, 1, _LEVELS)[None], colours), f"Colours from {low} to {high}")
    return tag("p.scale", tag("span", low), bar, tag("span", high))


def _mask_png(view: View) -> bytes:
    region = np.where(view.mask, 1 if view.trusted is None else ~view.trusted, 2)
    shade = np.ones(region.shape)
    if view.magnitude is not None:
        shade = np.clip(np.nan_to_num(view.magnitude) / (_percentile([view.magnitude[view.mask]], 99) or 1.0), 0, 1)
    palette = np.array(list(_MASK_COLOURS.values()))[:, None] * np.linspace(0.65, 1, _SHADES)[:, None]
    return _png(region * _SHADES + shade * (_SHADES - 1), palette)


def _coloured(fractions: np.ndarray, colours: str, defined: np.ndarray | bool = True) -> bytes:
    """Values from 0 to 1 through a colour map, and black where they are not `defined`."""
    palette = matplotlib.colormaps[colours](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3]
    levels = np.rint(np.clip(fractions, 0, 1) * (_LEVELS - 1))
    return _png(np.where(defined & np.isfinite(levels), levels, _LEVELS), np.vstack([palette, [0, 0, 0]]))


def _png(indices: np.ndarray, palette: np.ndarray) -> bytes:
    image, file = Image.fromarray(np.ascontiguousarray(indices, np.uint8)), io.BytesIO()
    image.putpalette(palette.astype(np.uint8).tobytes())
    image.save(file, "png")
    return file.getvalue()


def _percentile(parts: Iterable[np.ndarray], percent: float) -> float:
    values = np.concatenate(list(parts))
    values = values[np.isfinite(values)]
    return float(np.percentile(values, percent)) if values.size else 0.0
