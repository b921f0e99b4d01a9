"""Images into a folder of DICOM files, one for each plane."""

import io
import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pydicom import Dataset

from gadgets.atomic import writing
from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.output.dicom.exam import exam_attributes
from gadgets.output.dicom.folder import new_files_in
from gadgets.output.dicom.series import for_viewers, planes_of, series_of
from gadgets.output.nifti.spool import Spool
from gadgets.output.nifti.stacks import make_stacks
from gadgets.settings import Settings
from gadgets.stages.model import Failure, ImageIndex
from gadgets.warning_log import hearing

log = logging.getLogger(__name__)


@contextmanager
def dicom_files(
    folder: Path, header: Header, settings: Settings
) -> Iterator[Callable[[ismrmrd.Image | Failure], None]]:
    """A function that takes images, in any order, and the failures among them. Files appear if the block ends well."""
    failed: list[ImageIndex] = []
    contents: dict[int, str] = {}  # by the MRD series

    def add(result: ismrmrd.Image | Failure) -> None:
        if isinstance(result, Failure):
            failed.extend(result.index.bands())
            return
        contents[result.image_series_index] = str(result.meta.get("nfsense_content") or "")
        with writing(folder):
            spool.add(result)

    with new_files_in(folder) as staging:
        with hearing():  # what is said of names and dates is no warning about the images
            exam = exam_attributes(header, settings)
        with writing(folder):
            file = tempfile.TemporaryFile(dir=staging)  # noqa: SIM115
        try:
            spool = Spool(file)
            yield add
            stacks, count = make_stacks(spool.entries, failed), 0
            all_series = [each for stack in stacks for each in series_of(stack, contents[stack.kind.series], spool)]
            with writing(folder):
                all_series = for_viewers(all_series)
                for number, series in enumerate(all_series, 1):
                    for plane in planes_of(series, number, exam, header):
                        (staging / f"{number:03}-{plane.InstanceNumber:06}.dcm").write_bytes(_encoded(plane))
                        count += 1
        finally:
            with suppress(OSError):  # on a full disk, closing repeats the write that failed
                file.close()
    log.info("Wrote %d DICOM file(s) in %d series to %s.", count, len(all_series), folder)
    if (gain := max((series.gain for series in all_series), default=1)) != 1:
        log.info("So that viewers can show them, the DICOM magnitudes are %.0e times those of the other formats.", gain)
    if missing := sum(len(stack.missing) for stack in stacks):
        log.warning("%d image(s) are missing. Their DICOM files are blank, and say so in ImageComments.", missing)


def _encoded(plane: Dataset) -> bytes:
    """In memory, since pydicom loses the cause of the system's errors."""
    plane.save_as(buffer := io.BytesIO(), enforce_file_format=True)
    return buffer.getvalue()
