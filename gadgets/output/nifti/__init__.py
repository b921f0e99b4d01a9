"""Images into NIfTI files, each with a JSON file beside it."""

import logging
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from gadgets.atomic import Replacement, is_among, writing
from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.output.nifti.names import expected_suffixes, labelled, suffixes, task_of
from gadgets.output.nifti.sidecar import Timing, added_fields, sidecar, suffix_in, timing_of
from gadgets.output.nifti.spool import Spool
from gadgets.output.nifti.stacks import Stack, make_stacks
from gadgets.output.nifti.volume import is_own_volume, shape_of, write_volume
from gadgets.settings import Settings
from gadgets.stages.model import Failure, ImageIndex
from nfsense_core import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Names:
    output: Path
    ending: str

    @property
    def stem(self) -> str:
        return self.output.name.removesuffix(self.ending)

    @property
    def compressed(self) -> bool:
        return self.ending.lower().endswith(".gz")

    def volume(self, suffix: str) -> Path:
        return self.output.parent / f"{labelled(self.stem, suffix)}{self.ending}"

    def sidecar(self, suffix: str) -> Path:
        return self.output.parent / f"{labelled(self.stem, suffix)}.json"

    def twin(self, volume: Path) -> Path:
        """The file of the other compression, which would have the same sidecar."""
        name = volume.name
        return self.output.parent / (name[:-3] if self.compressed else name + (".GZ" if name[-1] == "I" else ".gz"))


@contextmanager
def nifti_files(
    path: Path, ending: str, header: Header, settings: Settings | None, inputs: Sequence[Path], unused: Collection[str]
) -> Iterator[Callable[[ismrmrd.Image | Failure], None]]:
    names, failed = _Names(path, ending), list[ImageIndex]()
    with Replacement(inputs) as trial:
        folder = _reserve(trial, names, "")[0].parent
        for suffix in expected_suffixes(settings):
            _reserve(trial, names, suffix)

    def add(result: ismrmrd.Image | Failure) -> None:
        if isinstance(result, Failure):
            failed.extend(result.index.bands())
        else:
            with writing(path):
                spool.add(result)

    with _nameless_file(folder, path) as file, Replacement(inputs) as replacement:
        spool = Spool(file)
        yield add
        stacks = make_stacks(spool.entries, failed)
        files = dict(zip(suffixes(stacks, failed), stacks, strict=True))
        timings = {suffix: timing_of(stack, header) for suffix, stack in files.items()}
        for suffix, stack in files.items():
            volume, timing = names.volume(suffix), timings[suffix]
            with writing(volume):
                new_volume, new_sidecar = _reserve(replacement, names, suffix)
                write_volume(new_volume, stack, spool, timing.volume_s, compressed=names.compressed)
                added = task_of(names.stem) | added_fields(names.sidecar(suffix))
                new_sidecar.write_text(sidecar(stack, suffix, timing, header, settings, unused, added))
        replacement.commit()
    if files:
        _log_files(names, files, timings)
        _remove_stale(names, set(files), inputs)


def _reserve(replacement: Replacement, names: _Names, suffix: str) -> tuple[Path, Path]:
    """For a volume and its JSON file. The user has named only the output, so any other file there must be ours."""
    volume, described = names.volume(suffix), names.sidecar(suffix)
    new_volume = replacement.reserve(volume)
    if volume != names.output and volume.is_file() and volume.stat().st_size and not is_own_volume(volume):
        raise InputError(
            f"{volume} was not written by nfsense, and would be lost. Give the output another name, or move that "
            "file away."
        )
    return new_volume, replacement.reserve(described, is_own=suffix_in(described) is not None)


@contextmanager
def _nameless_file(folder: Path, output: Path) -> Iterator[IO[bytes]]:
    """Beside the output, since the system's temporary folder may be memory."""
    with writing(output):
        file = tempfile.TemporaryFile(dir=folder, prefix=".nfsense-")  # noqa: SIM115
    try:
        yield file
    finally:
        with suppress(OSError):  # on a full disk, closing repeats the write that failed
            file.close()


def _log_files(names: _Names, files: dict[str, Stack], timings: dict[str, Timing]) -> None:
    for suffix, stack in files.items():
        log.info("Wrote %s: %s voxels.", names.volume(suffix), " x ".join(map(str, shape_of(stack))))
        if stack.missing:
            log.warning("%d image(s) of %s are missing, and filled with NaN.", len(stack.missing), names.volume(suffix))
    main = {suffix: stack for suffix, stack in files.items() if stack.kind.content == "main"}
    if any(stack.moved for stack in main.values()):
        log.warning("The slices move between repetitions, so each position has its own file.")
    elif len(main) > len({stack.kind for stack in main.values()}):
        log.warning("The slices form no single regular stack, so they are in %d files.", len(main))
    if timing := next((timings[suffix] for suffix, stack in main.items() if len(stack.repetitions) > 1), None):
        _warn_of_timing(timing)
    if twin := next((twin for twin in map(names.twin, map(names.volume, files)) if twin.exists()), None):
        log.warning("%s is left from an earlier run, and the JSON file beside it no longer describes it.", twin)


def _warn_of_timing(timing: Timing) -> None:
    if timing.volume_s is None:
        log.warning("The time between volumes is unknown or uneven, and is written as 0. Check the header's TR.")
    elif timing.disputed_s:
        log.warning(
            "The header's TR puts %g s between volumes, which is written, but the time stamps put %g s.",
            *(timing.volume_s, timing.disputed_s),
        )


def _remove_stale(names: _Names, written: set[str], inputs: Sequence[Path]) -> None:
    """Remove what an earlier run to this output wrote and this one did not. Its sidecars tell which files those are."""
    try:
        beside = sorted(path for path in names.output.parent.iterdir() if path.suffix == ".json")
    except OSError:  # a folder that may be written but not listed
        beside = []
    first_label, current = names.stem.partition("_")[0], {names.sidecar(suffix) for suffix in written}
    stale = [] if "" in written else [names.output]
    for described in (path for path in beside if path.name.startswith(first_label) and path not in current):
        suffix = suffix_in(described)
        # The first release put the labels at the end of a BIDS name too.
        if suffix is not None and described.stem in (labelled(names.stem, suffix), names.stem + suffix):
            volume = described.with_name(described.stem + names.ending)
            stale += [volume] if names.twin(volume).exists() else [volume, described]
    for path in stale:
        if path.is_file() and not is_among(path, inputs) and (path.suffix == ".json" or is_own_volume(path)):
            try:
                path.unlink()
                log.info("Removed %s, of an earlier run.", path)
            except OSError as error:
                log.warning("%s is left from an earlier run, and cannot be removed: %s.", path, error.strerror)
