"""Draws what the usual mistakes do to an image, for docs/troubleshooting.md."""

from dataclasses import replace
from pathlib import Path

from gadgets.mrd.header import parse_header
from gadgets.settings import Settings
from gadgets.simulation import DEMO, Exam, operator_sum
from gadgets.simulation.picture import draw_panels
from gadgets.stages.chain import run_calibration, run_chain
from gadgets.stages.model.context import Context

PICTURE = Path(__file__).resolve().parents[1] / "docs/images/mistakes-{}.png"
OFF_CENTRE = replace(DEMO, fields="plain", offset_mm=(8.0, -6.0, 0.0))
SCANS = {
    "spiral": (
        OFF_CENTRE,
        {
            "Wrong phase sign": {"phase_sign": "-1"},
            "Wrong B0 sign": {"b0_sign": "-1"},
            "Delay of 10 µs": {"delay_us": "10"},
            "Wrong FOV shift": {"fov_shift": "off"},
        },
    ),
    "epi": (
        replace(OFF_CENTRE, trajectory="epi-lines", readout_ms=48.0),
        {"Lines timed as shots": {"trajectory": "cartesian"}, "Delay of 2 µs": {"delay_us": "2"}},
    ),
}


def main() -> None:
    for name, (protocol, mistakes) in SCANS.items():
        exam = Exam(protocol, summation=operator_sum)
        prescan, scan, panels = exam.prescan(), exam.scan(), {}
        maps = run_calibration(parse_header(prescan.header), prescan.messages, Settings(), Context())
        for title, texts in {"Right": {}, **mistakes}.items():
            settings = Settings().updated(texts)
            image, *_ = run_chain(parse_header(scan.header), scan.messages, settings, Context(maps=maps))
            panels[title] = image.data[0, 0]
        draw_panels(panels, Path(str(PICTURE).format(name)))


if __name__ == "__main__":
    main()
