"""The sections with plots. No text from a header enters one, so none can be taken for matplotlib's own markup."""

import io
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from xml.etree.ElementTree import Element

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from gadgets.output.report.encoding import EncodingView
from gadgets.output.report.markup import picture, section
from gadgets.output.report.record import Course, Curve

_COLOURS = ["#6ecdbe", "#f0aa46", "#7fb0ff", "#f07d8c", "#b99cf5", "#b5d964", "#d9dee7"]
_PAPER, _INK, _RULE = "#171c24", "#b4bdcb", "#2b3340"
_STYLE = {
    **dict.fromkeys(("figure.facecolor", "axes.facecolor", "savefig.facecolor"), _PAPER),
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), _INK),
    **dict.fromkeys(("axes.edgecolor", "grid.color"), _RULE),
    "axes.prop_cycle": cycler(color=_COLOURS),
    "axes.grid": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "font.size": 8.5,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
}
_WIDTH_INCHES, _DPI = 11.0, 150
_ORDERS = {  # the terms' functions, in the order of `basis`
    "Zeroth order": ["1"],
    "First order": ["x", "y", "z"],
    "Second order": ["xy", "yz", "2z²−x²−y²", "xz", "x²−y²"],
    "Third order": ["y(3x²−y²)", "xyz", "y(4z²−x²−y²)", "z(2z²−3x²−3y²)", "x(4z²−x²−y²)", "z(x²−y²)", "x(x²−3y²)"],
    "Concomitant": ["z²", "x²+y²", "xz", "yz"],
}
_AXIS_NAMES = ("slice", "phase", "read")


def plot_style() -> AbstractContextManager[None]:
    """Whatever the user's own matplotlibrc says."""
    return matplotlib.style.context(["default", _STYLE])


def terms_section(view: EncodingView) -> Element:
    orders, start = {}, 0
    for title, names in _ORDERS.items():
        if view.terms[:, start : start + len(names)].any() or title == "First order":
            orders[title] = dict(enumerate(names, start))
        start += len(names)
    figure, panels = _figure(len(orders), 1, 0.35 + 1.6 * len(orders), sharex=True)
    for axes, (title, terms) in zip(panels, orders.items(), strict=True):
        _draw_terms(axes, title, terms, view)
    panels[-1].set_xlabel("time from the readout's first sample, ms")
    note = (
        f"Of {view.label}" + (f", first of {view.shots} shots" if view.shots > 1 else "") + ", as the solver had them."
    )
    note += " Beyond first order, each term is drawn as the largest phase that it causes inside the mask."
    if absent := [title.lower() for title in _ORDERS if title not in orders]:
        note += f" Absent or left out: {', '.join(absent)}."
    return section("Field terms", note, _plot(figure, "Field terms over time, by order"))


def _draw_terms(axes: Axes, title: str, terms: Mapping[int, str], view: EncodingView) -> None:
    is_linear = title == "First order"
    for index, name in terms.items():
        axes.plot(view.times_ms, view.terms[:, index] * (1 if is_linear else view.reach[index]), label=name)
    axes.set(title=title, ylabel="rad/m" if is_linear else "rad", xmargin=0)
    if len(terms) > 1:
        axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.06), labelspacing=0.15, handlelength=1.2)


def filter_section(view: EncodingView) -> Element:
    planes = [(1, 2)] if view.shape[0] == 1 else [(1, 2), (0, 2), (0, 1)]
    figure, panels = _figure(1, len(planes), 4.4 if len(planes) == 1 else 3.7, width=5.0 if len(planes) == 1 else None)
    passed = np.ones(view.shape, bool) if view.passed is None else view.passed
    for axes, (rows, columns) in zip(panels, planes, strict=True):
        _draw_filter(axes, passed, view.points, rows, columns)
    note = "The filter is off."
    if view.passed is not None:
        note = f"The filter passes {passed.mean():.1%} of the image's k-space (light), and removes the rest (dark)."
    note += f" Dots are the samples of {view.label}"
    note += f", {len(view.points):,} of {view.samples:,}." if view.samples > len(view.points) else "."
    return section("k-space filter", note, _plot(figure, "The k-space filter and the trajectory"))


def _draw_filter(axes: Axes, passed: np.ndarray, points: np.ndarray, rows: int, columns: int) -> None:
    through = 3 - rows - columns
    plane = passed.take(passed.shape[through] // 2, axis=through)
    plane = np.pad(plane, [(0, 1 - size % 2) for size in plane.shape], "wrap")  # +N/2 is −N/2
    top, right = (size / 2 for size in plane.shape)
    colours = ListedColormap(["#07090d", "#344054"])
    extent = (-right, right, -top, top)
    axes.imshow(plane, colours, vmin=0, vmax=1, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    axes.plot(
        points[:, columns], points[:, rows], ".", markersize=2.0 if len(points) < 10_000 else 1.2, markeredgewidth=0
    )
    axes.set(xlabel=f"{_AXIS_NAMES[columns]}, cycles per field of view", ylabel=_AXIS_NAMES[rows])
    axes.set_box_aspect(1)
    axes.grid(visible=False)


def convergence_plot(curves: Sequence[Curve]) -> Element:
    figure, (axes,) = _figure(1, 1, 3.2)
    for curve in curves:
        residuals = np.maximum(curve.residuals, 1e-7)
        axes.plot(residuals, color=_COLOURS[0], alpha=max(0.3, len(curves) ** -0.5))
        if curve.floor:
            axes.axhline(curve.floor, linestyle="--", color=_COLOURS[2], alpha=max(0.3, len(curves) ** -0.5))
        axes.plot(curve.stop, residuals[min(curve.stop, len(residuals) - 1)], "o", color=_COLOURS[1], markersize=4)
    axes.set(yscale="log", xlabel="iteration", ylabel="‖data − model‖ / ‖data‖")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    return _plot(figure, "The residual over iterations")


def series_section(courses: Mapping[int, Course]) -> Element:
    repetitions = sorted(courses)
    sums = np.array(
        [(each.signal, each.residual, each.floor, each.images) for each in map(courses.__getitem__, repetitions)]
    )
    signal, residual, floor = (sums[:, :3] / sums[:, 3:]).T
    figure, panels = _figure(1, 2, 2.8)
    for axes, title, values in zip(
        panels, ("Signal change, %", "Residual"), (100 * (signal - 1), residual), strict=True
    ):
        axes.plot(repetitions, values, marker="." if len(repetitions) < 100 else "")
        axes.set(title=title, xlabel="repetition")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[1].plot(repetitions, floor, "--", color=_COLOURS[2], label="noise floor")
    panels[1].legend()
    note = "Means over the slices. A step or a spike points to motion, or to a recording that went wrong."
    return section("Time series", note, _plot(figure, "Signal and residual over repetitions"))


def _figure(
    rows: int, columns: int, height: float, *, width: float | None = None, sharex: bool = False
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width or _WIDTH_INCHES, height), dpi=_DPI, layout="constrained")
    return figure, list(figure.subplots(rows, columns, sharex=sharex, squeeze=False).flat)


def _plot(figure: Figure, description: str) -> Element:
    file = io.BytesIO()
    figure.savefig(file, format="png", metadata={"Software": None})
    style = f"width:100%;max-width:{figure.get_figwidth() * 104:.0f}px"
    return picture(file.getvalue(), description, style=style)
