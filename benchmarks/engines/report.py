"""The results as a table and a plot. They are figures by contender, by case."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.engines.cases import CASES

OPERATIONS = 40
_PEERS = ("paper-stored", "paper-split", "mri-nufft", "low-rank", "nufft")
_COLUMNS = ("fast", "fourier", "exact", "cuda", "mri-nufft", "low-rank", "nufft")
_LINES = {
    "low-rank": ("low rank + FINUFFT", "#CC79A7", "^"),
    "mri-nufft": ("MRI-NUFFT", "#E69F00", "v"),
    "blas": ("direct sum at BLAS rate", "#999999", "x"),
    "nufft": ("plain NUFFT, without B0", "#D55E00", "D"),
    "exact": ("nfsense exact", "#56B4E9", "s"),
    "auto": ("nfsense auto", "#0050A0", "o"),
    "cuda": ("nfsense cuda", "#009E73", "*"),
}
_SWEEPS = {"matrix": "Matrix", "acceleration": "Acceleration", "coils": "Coils"}
_OTHERS = {
    "24-shots": "24\nshots",
    "short-shots": "48 short\nshots",
    "slab": "slab",
    "brain": "brain",
}


def _ran(results: dict, case: str) -> dict:
    return {name: found for name, found in results.get(case, {}).items() if "normal" in found}


def table(results: dict) -> str:
    """Seconds of a normal operation, and how far `auto` is ahead of the best peer, or else of `blas`."""
    columns = [name for name in _COLUMNS if any(name in _ran(results, case) for case in results)]
    rows = [["Case", "auto takes", *columns, "Lead, one operation", f"Lead, set-up and {OPERATIONS}", "Error"]]
    rows.append(["---"] * len(rows[0]))
    for case in CASES:
        ran = _ran(results, case.name)
        peers = [ran[name] for name in _PEERS if name in ran] or [ran[name] for name in ran if name == "blas"]
        if "auto" not in ran or not peers:
            continue
        one = min(peer["normal"] for peer in peers) / ran["auto"]["normal"]
        whole = min(map(_solve_seconds, peers)) / _solve_seconds(ran["auto"])
        seconds = [f"{ran[name]['normal']:.3g}" if name in ran else "" for name in columns]
        rows.append(
            [case.name, ran["auto"]["note"], *seconds, f"{one:.3g}", f"{whole:.3g}", f"{ran['auto']['error']:.0e}"]
        )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _solve_seconds(found: dict) -> float:
    return found["setup"] + OPERATIONS * found["normal"]


def plot(results: dict, path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    *panels, last = figure.subplots(1, len(_SWEEPS) + 1, sharey=True, width_ratios=[1, 1, 1, 1.25])
    for panel, (field, title) in zip(panels, _SWEEPS.items(), strict=True):
        points = sorted((getattr(case, field), case.name) for case in CASES if case.name.startswith((field, "slice")))
        panel.set(xscale="linear" if field == "acceleration" else "log", xlabel=title)
        _draw(panel, results, points, "-")
        panel.set_xticks([x for x, _ in points], [str(x) for x, _ in points])
    _draw(last, results, list(enumerate(_OTHERS)), "")
    last.set_xticks(range(len(_OTHERS)), _OTHERS.values())
    last.margins(x=0.15)
    panels[0].set(yscale="log", ylabel="Seconds for one normal operation")
    panels[0].yaxis.set_major_formatter("{x:g}")
    lines = {line.get_label(): line for panel in (last, *panels) for line in panel.get_lines()}
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})


def _draw(panel, results: dict, points: list[tuple[int, str]], style: str) -> None:
    for name, (label, colour, marker) in _LINES.items():
        found = [(x, results[case][name]["normal"]) for x, case in points if name in _ran(results, case)]
        if found:
            panel.plot(*zip(*found, strict=True), linestyle=style, marker=marker, color=colour, label=label)
    panel.xaxis.set_minor_locator(NullLocator())
    panel.grid(axis="y", alpha=0.3)
    panel.spines[["top", "right"]].set_visible(False)
