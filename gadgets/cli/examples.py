"""What `--help` adds to a command's options. It imports no command, so the list of them appears at once."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Screen:
    summary: str
    examples: dict[str, str]  # arguments, by what they do


FIRST_STEPS = {
    "See it work, on a simulated exam": "demo",
    "Find out what a file holds, and what it lacks": "inspect scan.h5",
    "Reconstruct it": "recon scan.h5 --prescan prescan.h5 -o images.nii.gz",
    "See a command's options and examples": "recon --help",
}

SCREENS = {
    "demo": Screen(
        "Simulate an exam, reconstruct it, and draw the result.",
        {"Write the exam, its images and demo.png to a folder": "demo -o my-demo"},
    ),
    "recon": Screen(
        "Reconstruct a scan.",
        {
            "With maps from a prescan": "recon scan.h5 --prescan prescan.h5 -o images.nii.gz",
            "With saved maps, a setting and a report": (
                "recon scan.h5 --maps exam.cal -o images.h5 --set iterations=20 --report run.html"
            ),
            "A Pulseq scan with no prescan": "recon scan.h5 --seq scan.seq --set self_calibrate=true -o images.nii",
        },
    ),
    "calibrate": Screen(
        "Make masks, sensitivities and a B0 map from a prescan.",
        {
            "Once for an exam; then give `recon --maps exam.cal`": "calibrate prescan.h5 -o exam.cal",
            "With a wider mask, and a page that shows the maps": (
                "calibrate prescan.h5 -o exam.cal --set mask_grow_mm=5 --report maps.html"
            ),
        },
    ),
    "inspect": Screen(
        "Tell what a file holds, and what it lacks.",
        {
            "Raw data, a calibration, maps or images": "inspect scan.h5",
            "How a scan would be read with a setting": "inspect scan.h5 --set traj_unit=1/m",
        },
    ),
    "check": Screen(
        "Look for a wrong sign, axis, unit or delay.",
        {
            "When an image is blurred, turned or shifted": "check scan.h5 --prescan prescan.h5",
            "Try what it has suggested": "check scan.h5 --prescan prescan.h5 --set delay_us=1.5",
        },
    ),
    "settings": Screen(
        "List the settings that --set takes.",
        {"All of them": "settings", "One group": "settings solver", "Those that mention a word": "settings delay"},
    ),
    "serve": Screen(
        "Reconstruct the streams that MRD clients send.",
        {
            "For clients on this machine": "serve",
            "For a scanner on the network, which shows 2D integer images": (
                "serve --host 0.0.0.0 --set output_type=int16 --set output_2d=true"
            ),
        },
    ),
    "send": Screen(
        "Send a file to `nfsense serve` or Gadgetron.",
        {
            "First the prescan, whose maps the server keeps": "send prescan.h5",
            "Then each scan": "send scan.h5 -o images.nii.gz --set iterations=20",
        },
    ),
    "cache": Screen(
        "List the server's cached calibrations, or clear them.",
        {"See which exams have maps": "cache list", "Remove them all": "cache clear"},
    ),
    "configs": Screen(
        "Set up a Gadgetron installation for nfsense.",
        {
            "For the Gadgetron on the PATH": "configs",
            "For one that passes its streams to `nfsense serve`": "configs /opt/gadgetron --connect recon-pc:9002",
        },
    ),
    "doctor": Screen(
        "Check this installation and its engines.", {"Keep the result, for a bug report": "doctor > doctor.txt"}
    ),
}


def epilog(examples: dict[str, str]) -> str:
    """As click takes it: a paragraph that opens with a backspace is not wrapped."""
    lines = ["\b", "Examples:"]
    for purpose, arguments in examples.items():
        lines += [f"  # {purpose}", *_continued(f"  nfsense {arguments}")]
    return "\n".join(lines)


def _continued(line: str) -> list[str]:
    """Broken before an option where it would pass 80 columns, so that it can still be pasted."""
    if len(line) <= 78:
        return [line]
    cut = line.rindex(" --", 0, 76)
    return [f"{line[:cut]} \\", f"     {line[cut:]}"]
