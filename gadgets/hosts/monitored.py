"""A scan file, with the camera's files if the user names any."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from gadgets.camera.merge import Merger
from gadgets.camera.skope import open_camera
from gadgets.camera.survey import survey
from gadgets.hosts.replay import open_data
from gadgets.mrd.files import RawFile
from gadgets.mrd.header import Header
from gadgets.settings import Settings
from nfsense_core.errors import InputError

log = logging.getLogger(__name__)

_SCAN_NUMBER = "Trajectory scan ID"


@contextmanager
def open_scan(path: Path, camera: Path | None, settings: Settings) -> Iterator[RawFile]:
    """Like `open_data`. With a camera, the header describes its recordings and the messages hold them."""
    merger = None if camera is None else _merger(path, camera, settings)
    with open_data(path, settings) as raw:
        yield raw if merger is None else replace(raw, header=merger.header, messages=merger.messages(raw.messages))


def _merger(path: Path, camera_path: Path, settings: Settings) -> Merger:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"With --camera the scan is read twice, which {path} does not allow. Save it to a file.")
    with open_data(path, settings) as raw:
        number = _scan_number(raw.header)
        camera = open_camera(camera_path, number)
        given = camera.description.text("scanDef.scanNr")
        if number and given and given != str(number):
            log.warning("The header names the camera's scan %d, but %s is scan %s.", number, camera_path, given)
        return Merger(camera, raw.header, survey(raw.messages, raw.header, settings), settings)


def _scan_number(header: Header) -> int | None:
    return next(filter(None, (encoding.description.integer(_SCAN_NUMBER) for encoding in header.encodings)), None)
