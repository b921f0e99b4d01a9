"""The files that people take away: images, in the format that their name asks for, and the report."""

import logging
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.output.hdf5 import image_file
from gadgets.settings import Settings
from gadgets.stages.model import Failure
from nfsense_core import InputError

log = logging.getLogger(__name__)

AddResult = Callable[[ismrmrd.Image | Failure], None]

_NIFTI_ENDINGS = (".nii", ".nii.gz")
# HDF5 under one of these names would open in nothing.
_FOREIGN_ENDINGS = (
    ".gz",
    ".bz2",
    ".zst",
    ".zip",
    ".hdr",
    ".img",
    ".dcm",
    ".png",
    ".npy",
    ".npz",
    ".json",
    ".html",
    ".mat",
)
_MRD_ENDINGS = ("", ".h5", ".hdf5", ".hdf", ".he5", ".mrd", ".ismrmrd")


def nifti_ending(path: Path) -> str | None:
    """The `.nii` or `.nii.gz` of a name, in its own letter case."""
    return next((path.name[-len(ending) :] for ending in _NIFTI_ENDINGS if path.name.lower().endswith(ending)), None)


@contextmanager
def open_output(
    path: Path,
    header: Header,
    settings: Settings | None = None,
    inputs: Iterable[Path] = (),
    unused: Collection[str] = (),
) -> Iterator[AddResult]:
    """A function that takes images, in any order, and the failures among them. Files appear if the block ends well.

    `settings` are recorded beside a NIfTI file; None says that they are unknown. Those that `unused` names by the end
    of the block are left out. No file of `inputs` is replaced.
    """
    if ending := nifti_ending(path):
        from gadgets.output.nifti import nifti_files  # nibabel takes a while to import

        with nifti_files(path, ending, header, settings, tuple(inputs), unused) as add:
            yield add
    elif path.name.lower().endswith(_FOREIGN_ENDINGS):
        other = ", and add --dicom DIR to `nfsense recon`" if path.suffix.lower() == ".dcm" else ""
        raise InputError(
            f"Images cannot be written as {path.suffix}. End the output's name in .h5, .nii or .nii.gz{other}."
        )
    else:
        with _mrd_file(path, header, inputs) as add:
            yield add


@contextmanager
def open_dicom(folder: Path | None, header: Header, settings: Settings) -> Iterator[AddResult]:
    """The same for a folder of DICOM files. With no folder, the function does nothing."""
    if folder is None:
        yield lambda result: None
        return
    from gadgets.output.dicom import dicom_files  # pydicom takes a while to import

    with dicom_files(folder, header, settings) as add:
        yield add


@contextmanager
def _mrd_file(path: Path, header: Header, inputs: Iterable[Path]) -> Iterator[AddResult]:
    count = 0

    def add(result: ismrmrd.Image | Failure) -> None:
        nonlocal count
        if not isinstance(result, Failure):
            add_image(result)
            count += 1

    with image_file(path, header.raw, inputs) as add_image:
        yield add
    if re.fullmatch(r"\.[a-z][a-z\d]{0,4}", ending := path.suffix.lower()) and ending not in _MRD_ENDINGS:
        log.warning("%s is an ISMRMRD HDF5 file, whatever its name says. End the name in .h5, .nii or .nii.gz.", path)
    log.info("Wrote %d image(s) to %s.", count, path)
