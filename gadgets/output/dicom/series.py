"""A regular stack of images as a series of MR Image objects: its geometry, its integers and its window."""

import copy
import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, generate_uid

from gadgets.mrd.header import Header
from gadgets.output.dicom.exam import LONG_STRING, decimal, fitted
from gadgets.output.nifti.sidecar import UNITS, echo_time_ms, time_of_day_s, timing_of
from gadgets.output.nifti.spool import Entry, Spool
from gadgets.output.nifti.stacks import Stack
from gadgets.stages.model.solvers import has_volumes
from nfsense_core import Grid

_LARGEST = 2**15 - 1  # also of unsigned pixels, which some programs read as signed
_LONG_TEXT = 10240  # bytes
_SHOWN = 0.995  # of the brightest image's voxels lie within the window
_FEWEST_GREYS = 256
_NO_IMAGE = "This image is missing, and was filled with zeros."


@dataclass(frozen=True, eq=False)
class Series:
    stack: Stack
    spool: Spool
    content: str  # as nfsense_content has it
    part: Callable[[np.ndarray], np.ndarray] | None  # of complex voxels
    gain: float = 1.0  # on values of no unit

    @property
    def is_phase(self) -> bool:
        return self.content == "phase" or self.part is np.angle

    @property
    def has_image_scale(self) -> bool:
        return self.content in ("main", "noise") and not self.is_phase

    def each_image(self) -> Iterator[np.ndarray]:
        return itertools.starmap(self.values, itertools.product(self.stack.images, range(self.stack.kind.channels)))

    def values(self, entry: Entry, channel: int) -> np.ndarray:
        """(slice, phase, read), in the series' unit."""
        stored, (slope, intercept) = self.spool.voxels(entry, channel), entry.rescale
        values = (self.part(stored) if self.part else stored).astype(float) * slope + intercept
        values = np.where(np.isfinite(values), values, 0.0) * self.gain
        return np.rint(values) if self.gain != 1 and self.content == "main" else values


def series_of(stack: Stack, content: str, spool: Spool) -> list[Series]:
    """An MR Image holds no complex numbers, so those give two series."""
    content = re.sub(r"[^a-z0-9]+", "_", content.lower())[:16] or stack.kind.content
    parts: list = [np.abs, np.angle] if stack.kind.dtype.kind == "c" else [None]
    return [Series(stack, spool, content, part) for part in parts]


def for_viewers(all_series: list[Series]) -> list[Series]:
    """Small magnitudes times a power of ten, which leaves whole numbers as a scanner's are.

    Many viewers round rescaled values, or take no window narrower than 1, and would show them black.
    """
    main = [series for series in all_series if series.has_image_scale and series.content == "main"]
    peak = max((np.abs(values).max() for series in main for values in series.each_image()), default=0)
    if not 0 < peak < _FEWEST_GREYS or any(series.stack.kind.dtype.kind in "iu" for series in main):
        return all_series
    gain = 10.0 ** math.floor(math.log10(_LARGEST / peak))
    return [replace(series, gain=gain) if series.has_image_scale else series for series in all_series]


def planes_of(series: Series, number: int, exam: Dataset, header: Header) -> Iterator[Dataset]:
    """By channel, then repetition, then position. It is one object, which changes from plane to plane."""
    stack, plane = series.stack, copy.deepcopy(exam)
    plane.file_meta = FileMetaDataset()
    plane.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    plane.SeriesInstanceUID, plane.SeriesNumber = generate_uid(None), exam.SeriesNumber + number
    _describe(plane, series, header)
    corners_mm, normal = _place(plane, stack)
    slope, dtype = _scale(plane, series)
    blank, instances = np.zeros(next(stack.images).grid.shape), itertools.count(1)
    volumes = itertools.product(range(stack.kind.channels), enumerate(stack.entries))
    for volume, (channel, (time, row)) in enumerate(volumes, 1):
        plane.AcquisitionNumber = volume
        if len(stack.entries) > 1:
            plane.TemporalPositionIdentifier = time + 1
        corners = iter(corners_mm)
        for entry in row:
            comments = [f"WARNING: {text}" for text in (entry.warnings if entry else [_NO_IMAGE])]
            comments += [f"Channel {channel + 1} of {stack.kind.channels}."] * (stack.kind.channels > 1)
            plane.ImageComments = fitted(" ".join(comments), _LONG_TEXT)
            seconds = time_of_day_s(entry.time_stamp, header) if entry else None
            plane.AcquisitionTime = "" if seconds is None else f"{datetime.min + timedelta(seconds=seconds):%H%M%S.%f}"
            for values in series.values(entry, channel) if entry else blank:
                corner = next(corners)
                plane.SOPInstanceUID = plane.file_meta.MediaStorageSOPInstanceUID = generate_uid(None)
                plane.InstanceNumber = next(instances)
                plane.ImagePositionPatient = [decimal(length) for length in corner.round(6)]
                plane.SliceLocation = decimal(round(corner @ normal, 6))
                plane.add_new("PixelData", "OW", np.rint(values / slope).astype(dtype).tobytes())
                yield plane


def _describe(plane: Dataset, series: Series, header: Header) -> None:
    stack, content = series.stack, series.content
    labels = ["nfsense", *[content] * (content != "main"), *["phase"] * (series.part is np.angle)]
    labels += [f"{name}{value}" for name, value in stack.kind.counters._asdict().items() if value]
    own = fitted("_".join(labels), LONG_STRING)
    scan = fitted(plane.get("SeriesDescription") or plane.get("ProtocolName") or "", max(0, LONG_STRING - len(own) - 1))
    plane.SeriesDescription = f"{scan} {own}".strip()
    if content in ("main", "phase"):
        plane.ImageType = ["ORIGINAL", "PRIMARY", "OTHER", "P" if series.is_phase else "M", "NFSENSE"]
    else:
        plane.ImageType = ["DERIVED", "PRIMARY", "OTHER", *["P"] * series.is_phase, content.upper()]
    if series.gain != 1:
        plane.DerivationDescription = f"Values are {series.gain:.0e} times those of the reconstruction."
    plane.MRAcquisitionType = "3D" if next(stack.images).grid.shape[0] > 1 or has_volumes(header) else "2D"
    echo_ms, repetition_ms = None if stack.kind.is_map else echo_time_ms(stack, header), header.repetition_time_ms
    if len(stack.entries) > 1:
        # Converters take RepetitionTime for the time between volumes, however many excitations one has.
        repetition_ms = (timing_of(stack, header).volume_s or 0.0) * 1e3
        plane.NumberOfTemporalPositions = len(stack.entries)
    plane.EchoTime, plane.RepetitionTime = (decimal(ms) if ms and ms > 0 else None for ms in (echo_ms, repetition_ms))
    plane.EchoNumbers = stack.kind.counters.contrast + 1


def _place(plane: Dataset, stack: Stack) -> tuple[np.ndarray, np.ndarray]:
    """Returns each plane's first pixel (planes, 3) in mm, and DICOM's normal. Left-handed planes run against it."""
    grid, spacing_mm = stack.grid, np.array(stack.grid.spacing_m) * 1e3
    down, across = _in_plane_axes(grid)
    plane.ImageOrientationPatient = [decimal(cosine) for cosine in np.concatenate([across, down]).round(9)]
    plane.Rows, plane.Columns = grid.shape[1:]
    plane.PixelSpacing = [decimal(length) for length in spacing_mm[1:]]  # between rows, then between columns
    plane.SliceThickness = decimal(next(stack.images).grid.spacing_m[0] * 1e3)
    plane.SpacingBetweenSlices = decimal(spacing_mm[0])
    corner_m = grid.centre_m + grid.offsets_m(1)[0] * down + grid.offsets_m(2)[0] * across
    return (corner_m + np.outer(grid.offsets_m(0), grid.axes[0])) * 1e3, np.cross(across, down)


def _in_plane_axes(grid: Grid) -> np.ndarray:
    """(2, 3): phase and read. DICOM wants them more exactly perpendicular than rounded directions are."""
    left, _, right = np.linalg.svd(grid.axes[1:], full_matrices=False)
    return left @ right


def _scale(plane: Dataset, series: Series) -> tuple[float, str]:
    """One slope and one window for a series, or an empty slice would show as bright noise. Returns slope and type."""
    peak = shown = 0.0
    is_signed, is_whole = False, True
    for values in series.each_image():
        if (sizes := np.abs(values[values != 0])).size:
            peak, shown = max(peak, sizes.max()), max(shown, np.quantile(sizes, _SHOWN))
            is_signed, is_whole = is_signed or values.min() < 0, is_whole and not (sizes % 1).any()
    shown = np.pi if series.is_phase else shown or 1.0
    slope = 1.0 if is_whole and peak <= _LARGEST else float(decimal(peak / _LARGEST))
    plane.SamplesPerPixel, plane.PhotometricInterpretation = 1, "MONOCHROME2"
    plane.BitsAllocated, plane.BitsStored, plane.HighBit, plane.PixelRepresentation = 16, 16, 15, int(is_signed)
    plane.RescaleIntercept, plane.RescaleSlope = "0", decimal(slope)
    plane.RescaleType = UNITS.get("phase" if series.is_phase else series.content, "US")  # "unspecified"
    low = -shown if is_signed or series.is_phase else 0.0
    plane.WindowCenter, plane.WindowWidth = decimal((low + shown) / 2), decimal(shown - low)
    if shown - low < _FEWEST_GREYS:  # the default, which every viewer knows, takes values for integers
        plane.VOILUTFunction = "LINEAR_EXACT"
    return slope, "<i2" if is_signed else "<u2"
