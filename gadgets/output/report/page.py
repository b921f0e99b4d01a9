"""The page as a whole, and its sections of text."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from importlib import resources
from xml.etree.ElementTree import Element, tostring

import numpy as np

from gadgets.mrd.header import Header
from gadgets.output.provenance import shareable_settings, version
from gadgets.output.report import plots, tiles
from gadgets.output.report.markup import facts, section, table, tag
from gadgets.output.report.record import Record
from gadgets.settings import Settings

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"  # the browser itself refuses anything else
_MOST_REASONS, _MOST_FRAMES = 20, 6
_LONGEST_TEXT = 64


def page(record: Record) -> str:
    title = "Reconstruction" if record.iterations else "Calibration"
    with plots.plot_style():
        sections = [each for each in _sections(record) if each is not None]
    style = Element("style")
    style.text = resources.files(__package__).joinpath("style.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"nfsense {title.lower()} report"),
        style,
    )
    links = (tag("a", each.findtext("h2"), href=f"#{each.get('id')}") for each in sections)
    banner = tag("header", tag("div", tag("p.brand", f"nfsense {version()}"), tag("h1", title)), _verdict(record))
    main = tag("main.one-plane" if record.iterations and len(record.views.items) == 1 else "main", *sections)
    body = tag("body", banner, facts(_summary(record)), tag("nav", *links), main)
    return "<!DOCTYPE html>\n" + tostring(tag("html", head, body, lang="en"), "unicode", method="html") + "\n"


def _sections(record: Record) -> Iterator[Element | None]:
    views = sorted(record.views.items, key=lambda view: (view.group, view.cut.axis, view.cut.height_mm))
    yield _failures(record) if record.failures else None
    yield _warnings(record) if record.messages.warnings else None
    yield tiles.images_section(views, record.views.offered, len(record.courses) > 1)
    yield plots.series_section(record.courses) if len(record.courses) > 1 else None
    yield tiles.temporal_snr_section(views)
    yield tiles.noise_section(views)
    yield tiles.gfactor_section(views)
    yield tiles.prescan_section(views)
    yield tiles.masks_section(views) if views else None
    yield tiles.b0_section(views) if views else None
    yield tiles.r2star_section(views, record.settings.r2star or not record.iterations)
    yield tiles.sensitivities_section(record.coils) if record.coils else None
    yield plots.terms_section(record.encoding) if record.encoding else None
    yield plots.filter_section(record.encoding) if record.encoding else None
    yield _convergence(record) if record.iterations else None
    yield _timings(record)
    yield _settings(record.settings, record.unused)


def _verdict(record: Record) -> Element:
    failed = sum(failure.index.factor for failure in record.failures)
    warnings = record.messages.warnings.total() + record.messages.left_out
    return tag(
        "div.verdict",
        tag("span.bad", f"{failed:,} of {failed + len(record.iterations):,} images failed") if failed else None,
        tag("span.caution", _counted(warnings, "warning")) if warnings else tag("span.good", "No warnings"),
    )


def _summary(record: Record) -> dict[str, str]:
    summary = {}
    if record.iterations:
        repetitions = f" in {len(record.courses):,} repetitions" if len(record.courses) > 1 else ""
        summary["Images"] = f"{len(record.iterations):,}{repetitions}"
    if record.multiband_factor > 1:
        summary["Multiband"] = f"{record.multiband_factor} slices at once, which share one residual"
    if grid := record.grid:
        if record.iterations:
            summary["Matrix"] = " × ".join(str(size) for size in grid.shape[::-1] if size > 1)
        summary["Voxel"] = " × ".join(f"{length * 1e3:.3g}" for length in grid.spacing_m[::-1]) + " mm"
    if view := record.encoding:
        summary["Readout"] = f"{_counted(view.shots, 'shot')} of {np.ptp(view.times_ms):.3g} ms"
        if view.term_noise_rad:
            summary["Camera noise"] = f"{view.term_noise_rad * 1e3:.2g} mrad at 10 cm, removed"
    if record.iterations:
        summary |= {"Iterations": _span(record.iterations, ".0f"), "Residual": _span(record.residuals, ".3f")}
        summary["Noise floor"] = ("" if record.has_noise_scans else "at most ") + _span(record.floors, ".3f")
    if record.coils:
        summary["Coils"] = str(record.coils.total)
    summary |= record.calibration_facts
    return summary | (_scanner(record.header, record.settings) if record.header else {})


def _scanner(header: Header, settings: Settings) -> dict[str, str]:
    """A fixed few fields, none of which is about the patient, the site or the day."""
    trajectories = [encoding.trajectory for encoding in header.encodings]
    strength = f"{header.field_strength_t:.3g} T" if header.field_strength_t else ""
    entries = {
        "Trajectory": next((name for name in trajectories if name != "cartesian"), trajectories[0]),
        "Scanner": ", ".join(filter(None, [header.vendor[:_LONGEST_TEXT], strength])),
        "Patient position": settings.patient_position or header.patient_position,
    }
    return {name: text[: 2 * _LONGEST_TEXT] for name, text in entries.items() if text}


def _failures(record: Record) -> Element:
    frames = defaultdict(list)
    for failure in record.failures:
        frames[failure.reason].append(failure.index)
    rows = []
    for reason, failed in list(frames.items())[:_MOST_REASONS]:
        more = f"; and {len(failed) - _MOST_FRAMES:,} more" if len(failed) > _MOST_FRAMES else ""
        rows.append(["; ".join(map(str, failed[:_MOST_FRAMES])) + more, record.messages.without_paths(reason)])
    note = "These images are left out of an ISMRMRD file, and are NaN in a NIfTI file."
    note += f" The first {_MOST_REASONS} of {len(frames):,} reasons are shown." if len(frames) > _MOST_REASONS else ""
    return section("Failed images", note, table(["Image", "Reason"], rows))


def _warnings(record: Record) -> Element:
    messages = record.messages
    items = [text + (f" ({count:,} times)" if count > 1 else "") for text, count in messages.warnings.items()]
    items += [f"{messages.left_out:,} more are in the log."] if messages.left_out else []
    return section("Warnings", None, tag("ul", *(tag("li", item) for item in items)))


def _convergence(record: Record) -> Element:
    curves = record.curves
    note = "The residual of each slice's first repetition. A dot marks the iteration that gave the image."
    note += " The dashed line is the noise floor: what noise alone would leave after a perfect fit."
    note += "" if record.has_noise_scans else " Without noise scans it is only an upper bound."
    note += f" {len(curves.items)} of {curves.offered} are shown." if curves.offered > len(curves.items) else ""
    rows = ([engine, reason, f"{count:,}"] for (engine, reason), count in record.stops.most_common(_MOST_REASONS))
    return section("Convergence", note, plots.convergence_plot(curves.items), table(["Engine", "Stop", "Images"], rows))


def _timings(record: Record) -> Element:
    total = sum(record.phases.values())
    rows: list[list[Element | str]] = [
        [name, f"{seconds:.2f} s", tag("div.bar", style=f"width:{seconds / total:.1%}")]
        for name, seconds in record.phases.items()
    ]
    rows.append([tag("strong", "In all, before this page"), tag("strong", f"{total:.2f} s"), ""])
    note = f"By the clock, with {_counted(record.settings.resources.threads, 'thread')} on this machine."
    if record.solve_seconds:
        note += f" Solving one image took {_span(record.solve_seconds, '.2f')} s; several may be solved at once."
    return section("Timings", note, table(["Step", "Time", "Fraction"], rows))


def _settings(settings: Settings, unused: set[str]) -> Element:
    given, defaults = shareable_settings(settings, unused), shareable_settings(Settings())
    changed = {name: text for name, text in given.items() if text != defaults.get(name)}
    note = "Those that differ from their defaults." if changed else "All have their defaults."
    everything = tag("details", tag("summary", "Every setting"), facts(given))
    return section("Settings", note, facts(changed) if changed else None, everything)


def _span(values: Sequence[float], form: str) -> str:
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
