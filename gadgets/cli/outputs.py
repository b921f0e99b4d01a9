"""What the commands that write results share."""

from contextlib import suppress
from pathlib import Path

import click

from gadgets.camera.names import SUFFIXES
from gadgets.cli.options import FILE
from gadgets.settings import Settings
from gadgets.settings.declaration import declarations

with_report = click.option("--report", type=FILE, metavar="FILE.html", help="Also write a page that shows the run.")


def files_read(settings: Settings, *arguments: Path | None) -> list[Path]:
    """What no output may replace: the files among the arguments, the config, and those that settings name."""
    texts = [getattr(settings, name) for name, entry in declarations(Settings).items() if entry.operator_only]
    texts.append(click.get_current_context().params.get("config"))
    return [*filter(None, arguments), *(Path(text) for text in texts if text and isinstance(text, str))]


def camera_files(camera: Path | None) -> list[Path]:
    """The path given, and every file of a camera in its folder."""
    if camera is None:
        return []
    with suppress(OSError):  # the camera's reader has the message for that
        folder = camera if camera.is_dir() else camera.parent
        return [camera, *(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)]
    return [camera]
