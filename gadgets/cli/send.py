"""`nfsense send`"""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import click

from gadgets.cli.options import (
    FILE,
    assigned,
    camera_files,
    files_read,
    read_config,
    split_assignments,
    with_camera,
    with_seq,
)
from gadgets.hosts.client import Answer, send
from gadgets.hosts.replay import open_scan
from gadgets.mrd.files import RawFile
from gadgets.mrd.images import with_warnings
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.mrd.wire import Id, Item, Text
from gadgets.mrd.xml import as_utf8
from gadgets.output import open_output
from gadgets.settings import Settings
from gadgets.settings.config import DEFAULT_CONFIG, config_properties, is_inner_config, with_properties
from gadgets.stages.route import is_imaging
from gadgets.warning_log import hearing
from nfsense_core import InputError

log = logging.getLogger(__name__)


class _NoImagesError(Exception):
    """Leaves the output's block, so that no file appears."""


@click.command("send")
@click.argument("file", type=FILE)
@click.option("-o", "--output", type=FILE, metavar="FILE", help="The images: .h5, .nii or .nii.gz. A prescan has none.")
@click.option("--host", default="127.0.0.1", show_default=True, help="The server's address.")
@click.option("--port", type=click.IntRange(1, 65535), default=9002, show_default=True, help="The server's port.")
@click.option("--config", default=DEFAULT_CONFIG, show_default=True, metavar="NAME|FILE", help="A Gadgetron chain.")
@click.option(
    "--set", "assignments", metavar="KEY=VALUE", multiple=True, help="A setting; `nfsense settings` lists them."
)
@with_seq
@with_camera
def command(
    file: Path,
    output: Path | None,
    host: str,
    port: int,
    config: str,
    assignments: tuple[str, ...],
    seq: Path | None,
    camera: Path | None,
) -> None:
    """Send noise, a prescan or a scan to `nfsense serve` or Gadgetron, and write the images that come back."""
    settings = assigned(_settings_of(config), assignments)
    with suppress(_NoImagesError), ExitStack() as stack:
        with hearing() as of_files:  # the server knows nothing of a camera's files or a sequence
            raw = stack.enter_context(open_scan(file, camera, settings, seq, may_predict=True))
        inputs = files_read(settings, file, seq, *camera_files(camera))
        add = stack.enter_context(open_output(output, raw.header, inputs=inputs)) if output else _refuse_image
        stream = _Stream(raw, _config_message(config, assignments), settings)
        answer = send(host, port, stream, lambda image: add(with_warnings(image, of_files.texts)))
        if answer.warned_images:
            log.info("%d of %d image(s) carry warnings.", answer.warned_images, answer.images)
        if not answer.is_complete:
            _raise_errors(answer)
        if not answer.images:
            if stream.has_imaging_data:
                raise InputError("The server sent no image and gave no reason. See its log, and check --config.")
            log.info("The server took the %s.", "prescan" if stream.has_lines else "noise")
            raise _NoImagesError
    _raise_errors(answer)


class _Stream:
    def __init__(self, raw: RawFile, config: Text, settings: Settings) -> None:
        self.has_lines = self.has_imaging_data = False
        self._raw, self._config, self._settings = raw, config, settings

    def __iter__(self) -> Iterator[Item]:
        header = self._raw.header
        yield self._config
        yield Text(Id.HEADER, as_utf8(header.raw))
        for message in self._raw.messages:
            if isinstance(message, Acquisition) and not message.has(Flag.NOISE | Flag.NOT_IMAGING):
                self.has_lines = True
                self.has_imaging_data = self.has_imaging_data or is_imaging(header, message, self._settings)
            yield message


def _settings_of(config: str) -> Settings:
    """As far as they can be known here. The server may have other configs, and is the judge of this one."""
    with suppress(InputError):
        return Settings().updated(config_properties(read_config(config)))
    return Settings()


def _config_message(config: str, assignments: tuple[str, ...]) -> Text:
    """Settings travel inside the config, since Gadgetron keeps a client's JSON from its gadgets."""
    given = {name: value for name, value in split_assignments(assignments).items() if not _is_local(name)}
    if not given and Path(config).name == config and not Path(config).is_file():
        return Text(Id.CONFIG_NAME, config.encode(errors="replace"))
    raw = read_config(config)
    return Text(Id.CONFIG_TEXT, with_properties(raw, given) if given or is_inner_config(raw) else as_utf8(raw))


def _is_local(name: str) -> bool:
    """Whether a setting concerns the reading of files here."""
    return name.strip().lower().replace("-", "_") == "hdf5_group"


def _refuse_image(image: ismrmrd.Image) -> None:
    raise click.UsageError("The server sends images. Name a file for them with -o.")


def _raise_errors(answer: Answer) -> None:
    if answer.errors:
        *others, last = answer.errors
        for error in others:
            if error not in last:
                log.error("%s", error)
        raise InputError(last)
