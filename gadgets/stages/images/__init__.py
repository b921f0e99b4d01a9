"""Solutions in, MRD images out."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from enum import IntEnum
from pathlib import Path

import numpy as np

from gadgets.mrd.images import warning_attributes
from gadgets.mrd.library import ismrmrd
from gadgets.settings import Settings
from gadgets.stages.images.integers import MIDDLE, as_integers, with_scale
from gadgets.stages.model import Failure, Observer, Solved
from gadgets.stages.model.phase_sign import for_sign
from gadgets.warning_log import hearing
from nfsense_core import InputError

log = logging.getLogger(__name__)

SERIES_PER_ENCODING = 10
_LARGEST_INDEX = 2**16 - 1

Meta = dict[str, str | list[str]]


class Series(IntEnum):
    """`image_series_index`, within the ten that each of a scan's encodings has."""

    MAIN = 1
    PHASE = 2
    B0 = 3
    MASK = 4
    SENSITIVITIES = 5
    NOISE = 6
    GFACTOR = 7
    R2STAR = 8


def make_images(
    results: Iterable[Solved | Failure], phase_sign: int, settings: Settings, observer: Observer
) -> Iterator[ismrmrd.Image | Failure]:
    if settings.output == "complex" and settings.output_type != "float32":
        raise InputError("Complex images cannot be integers. Set output_type=float32, or output_phase=true instead.")
    counts: Counter[int] = Counter()
    spaces: dict[int, int] = {}
    mapped: set[tuple[int, int]] = set()
    with_noise: set[tuple[int, ...]] = set()  # each repetition of an empty slice brings noise maps
    origin: Meta = {"nfsense_girf": Path(settings.girf).name} if settings.girf else {}
    for solved, scale in with_scale(results, settings):
        if isinstance(solved, Failure):
            yield solved
            continue
        _log(solved, is_first=not counts)
        observer.solved(solved)
        space, index = solved.index.head.encoding_space_ref, solved.index.head.idx.slice
        with_maps = settings.output_maps and (space, index) not in mapped
        mapped.add((space, index))
        contents = list(_contents(solved, phase_sign, settings, with_maps))
        result, key = solved.reconstruction, solved.index.series_key
        if result.noise is not None and result.gfactor is not None and key not in with_noise:
            with_noise.add(key)
            contents += [(Series.NOISE, result.noise), (Series.GFACTOR, result.gfactor)]
        for series, voxels in sorted(contents, key=lambda content: content[0]):
            number = series + SERIES_PER_ENCODING * spaces.setdefault(space, len(spaces))
            with hearing() as heard:
                data, scaling = _stored(solved, series, voxels, scale, settings.output_type)
            head, meta = _head(solved, series, data, number), _meta(solved.warned(heard.texts), series) | scaling
            data = np.array(data, order="C", ndmin=4, copy=None)
            for part_head, part, naming in _planes(head, data) if settings.output_2d else [(head, data, {})]:
                part_head.image_index = counts[number] % _LARGEST_INDEX + 1
                counts[number] += 1
                # Gadgetron's DICOM gadget demands this number, and names its files by it whatever their series.
                numbered = meta | origin | naming | {"GADGETRON_ImageNumber": str(counts.total())}
                yield ismrmrd.Image(part_head, meta=ismrmrd.Meta(numbered), data=part)


def _log(solved: Solved, is_first: bool) -> None:
    result = solved.reconstruction
    if is_first:
        log.info("Solving with the engine %s.", result.engine)
    log.info(
        "%s: %d iterations (stop: %s), residual %.3f, %.2f s.",
        *(solved.index, result.iterations, result.stop_reason, result.residual, solved.seconds),
    )
    if result.penalty:
        log.debug("%s: the wavelet's weight is for a noise of %.4g a sample.", solved.index, result.penalty.noise)


def _contents(
    solved: Solved, phase_sign: int, settings: Settings, with_maps: bool
) -> Iterator[tuple[Series, np.ndarray]]:
    """Each series' voxels, with phases in the receiver's own convention."""
    image, maps = for_sign(solved.reconstruction.image, phase_sign), solved.task.maps
    yield Series.MAIN, image if settings.output == "complex" else np.abs(image)
    if settings.output_phase:
        yield Series.PHASE, np.angle(image)
    if with_maps:
        yield Series.B0, maps.b0_hz * maps.mask
        yield Series.MASK, maps.mask
        sensitivities = for_sign(maps.sensitivities, phase_sign)
        is_for_display = settings.output_2d and settings.output_type != "float32"
        yield Series.SENSITIVITIES, np.abs(sensitivities) if is_for_display else sensitivities
        if maps.r2star is not None:
            yield Series.R2STAR, maps.r2star * maps.mask


def _stored(solved: Solved, series: Series, voxels: np.ndarray, scale: float, kind: str) -> tuple[np.ndarray, Meta]:
    """The voxels in the type that is sent, and the attributes that say how to read and show integers."""
    if np.iscomplexobj(voxels) or kind == "float32":
        return voxels.astype(np.complex64 if np.iscomplexobj(voxels) else np.float32), {}
    fixed = {Series.PHASE: (MIDDLE / np.pi, MIDDLE), Series.B0: (1.0, MIDDLE), Series.MASK: (1.0, 0)}
    fixed |= {Series.GFACTOR: (100.0, 0), Series.R2STAR: (10.0, 0)}
    if series == Series.SENSITIVITIES:  # maps made elsewhere have a scale of their own
        scale = MIDDLE / (peak if (peak := float(voxels.max())) > 1.001 else 1.0)
    scale, zero = fixed.get(series, (scale, 0))
    data, clipped = as_integers(voxels, scale, zero, kind)
    if clipped:
        remedy = " Set a lower output_scale." if series == Series.MAIN else ""
        log.warning("%s: %.2g %% of the voxels do not fit 12 bits.%s", solved.index, 100 * clipped, remedy)
    # One window for a whole series, or an empty slice would show as bright noise.
    widths = {Series.PHASE: 7, Series.B0: 400, Series.MASK: 2, Series.NOISE: MIDDLE // 16, Series.GFACTOR: 4}
    widths[Series.R2STAR] = 100
    width = widths.get(series, MIDDLE)  # in whole rescaled units
    is_rescaled = zero or series in (Series.GFACTOR, Series.R2STAR)
    window = {"WindowCenter": str(0 if zero else width // 2), "WindowWidth": str(width)}
    rescale = {"RescaleIntercept": f"{-zero / scale:.9g}", "RescaleSlope": f"{1 / scale:.9g}"} if is_rescaled else {}
    # Gadgetron writes no rescaling into its DICOM files, so its window is in stored units.
    stored_width = min(round(width * scale), 2 * MIDDLE) if is_rescaled else width
    for_gadgetron = {
        "GADGETRON_WindowCenter": str(zero or stored_width // 2),
        "GADGETRON_WindowWidth": str(stored_width),
    }
    return data, {**window, **rescale, **for_gadgetron, "nfsense_scale": f"{scale:.6g}"}


def _head(solved: Solved, series: Series, data: np.ndarray, number: int) -> ismrmrd.ImageHeader:
    is_complex = np.iscomplexobj(data)
    real_types = {Series.PHASE: ismrmrd.IMTYPE_PHASE, Series.B0: ismrmrd.IMTYPE_REAL}
    return ismrmrd.ImageHeader.from_acquisition(
        solved.index.head,
        version=1,
        average=0,
        field_of_view=tuple(length * 1e3 for length in reversed(solved.task.maps.grid.fov_m)),
        image_type=ismrmrd.IMTYPE_COMPLEX if is_complex else real_types.get(series, ismrmrd.IMTYPE_MAGNITUDE),
        image_series_index=number,
    )


def _planes(head: ismrmrd.ImageHeader, data: np.ndarray) -> Iterator[tuple[ismrmrd.ImageHeader, np.ndarray, Meta]]:
    """Each plane (1, 1, phase, read) of `data` (channel, partition, phase, read), as a slice in its own place."""
    channels, partitions = data.shape[:2]
    thickness_mm = head.field_of_view[2] / partitions
    for channel, partition in np.ndindex(channels, partitions):
        plane = ismrmrd.ImageHeader.from_buffer_copy(head)
        plane.position[:] = head.position + (partition - partitions // 2) * thickness_mm * np.array(head.slice_dir)
        plane.field_of_view[2] = thickness_mm
        plane.slice = (head.slice * partitions + partition) % (_LARGEST_INDEX + 1)
        yield plane, data[None, None, channel, partition], {"nfsense_channel": str(channel)} if channels > 1 else {}


def _meta(solved: Solved, series: Series) -> Meta:
    head, result = solved.index.head, solved.reconstruction
    description = "nfsense" if series == Series.MAIN else f"nfsense_{series.name.lower()}"
    return {
        "DataRole": "Image" if series == Series.MAIN else ["Image", "Quantitative"],
        "GADGETRON_DataRole": "Image",
        # The specification, FIRE and Gadgetron each have a name of their own for this.
        "SeriesDescriptionAdditional": description,
        "SequenceDescriptionAdditional": description,
        "GADGETRON_SeqDescription": f"_{description}",
        "ImageProcessingHistory": "NFSENSE",
        "Keep_image_geometry": "1",
        "ImageRowDir": [f"{value:.9g}" for value in head.read_dir],
        "ImageColumnDir": [f"{value:.9g}" for value in head.phase_dir],
        "nfsense_content": series.name.lower(),
        "nfsense_engine": result.engine,
        "nfsense_iterations": str(result.iterations),
        "nfsense_stop_reason": result.stop_reason,
        "nfsense_residual": f"{result.residual:.4g}",
        "nfsense_delay_us": f"{solved.task.delay_s * 1e6:.6g}",
        **({"nfsense_multiband_factor": str(solved.index.one_of)} if solved.index.one_of > 1 else {}),
        **warning_attributes(solved.task.warnings),
    }
