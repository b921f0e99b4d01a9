"""Solutions in, MRD images out."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from enum import IntEnum

import numpy as np

from gadgets.mrd.library import ismrmrd
from gadgets.settings import Settings
from gadgets.stages.failure import Failure
from gadgets.stages.site import Observer
from gadgets.stages.task import Solved

log = logging.getLogger(__name__)

SERIES_PER_ENCODING = 10
_LARGEST_INDEX = 2**16 - 1


class Series(IntEnum):
    """`image_series_index`, within the ten that each of a scan's encodings has."""

    MAIN = 1
    PHASE = 2
    B0 = 3
    MASK = 4
    SENSITIVITIES = 5


def make_images(
    results: Iterable[Solved | Failure], phase_sign: int, settings: Settings, observer: Observer
) -> Iterator[ismrmrd.Image | Failure]:
    counts: Counter[int] = Counter()
    spaces: dict[int, int] = {}
    mapped: set[tuple[int, int]] = set()
    for solved in results:
        if isinstance(solved, Failure):
            yield solved
            continue
        _log(solved, is_first=not counts)
        observer.solved(solved)
        space, index = solved.frame.head.encoding_space_ref, solved.frame.head.idx.slice
        with_maps = settings.output_maps and (space, index) not in mapped
        mapped.add((space, index))
        for series, voxels in _contents(solved, phase_sign, settings, with_maps):
            number = series + SERIES_PER_ENCODING * spaces.setdefault(space, len(spaces))
            yield _image(solved, series, voxels, number, counts[number] % _LARGEST_INDEX + 1)
            counts[number] += 1


def _log(solved: Solved, is_first: bool) -> None:
    result = solved.reconstruction
    if is_first:
        log.info("Solving with the engine %s.", result.engine)
    log.info(
        "%s: %d iterations (stop: %s), residual %.3f, %.2f s.",
        *(solved.frame, result.iterations, result.stop_reason, result.residual, solved.seconds),
    )


def _contents(
    solved: Solved, phase_sign: int, settings: Settings, with_maps: bool
) -> Iterator[tuple[Series, np.ndarray]]:
    """Each series' voxels, with phases in the receiver's own convention."""
    image, maps = solved.reconstruction.image, solved.task.maps
    image = image if phase_sign > 0 else image.conj()
    yield Series.MAIN, image if settings.output == "complex" else np.abs(image)
    if settings.output_phase:
        yield Series.PHASE, np.angle(image)
    if with_maps:
        yield Series.B0, maps.b0_hz * maps.mask
        yield Series.MASK, maps.mask
        yield Series.SENSITIVITIES, maps.sensitivities if phase_sign > 0 else maps.sensitivities.conj()


def _image(solved: Solved, series: Series, voxels: np.ndarray, number: int, index: int) -> ismrmrd.Image:
    is_complex = np.iscomplexobj(voxels)
    real_types = {Series.PHASE: ismrmrd.IMTYPE_PHASE, Series.B0: ismrmrd.IMTYPE_REAL}
    head = ismrmrd.ImageHeader.from_acquisition(
        solved.frame.head,
        version=1,
        average=0,
        field_of_view=tuple(length * 1e3 for length in reversed(solved.task.maps.grid.fov_m)),
        image_type=ismrmrd.IMTYPE_COMPLEX if is_complex else real_types.get(series, ismrmrd.IMTYPE_MAGNITUDE),
        image_series_index=number,
        image_index=index,
    )
    data = np.array(voxels, np.complex64 if is_complex else np.float32, order="C", ndmin=4)
    return ismrmrd.Image(head, meta=ismrmrd.Meta(_meta(solved, series)), data=data)


def _meta(solved: Solved, series: Series) -> dict[str, str | list[str]]:
    head, result = solved.frame.head, solved.reconstruction
    return {
        "DataRole": "Image",
        "ImageRowDir": [f"{value:.9g}" for value in head.read_dir],
        "ImageColumnDir": [f"{value:.9g}" for value in head.phase_dir],
        "nfsense_content": series.name.lower(),
        "nfsense_engine": result.engine,
        "nfsense_iterations": str(result.iterations),
        "nfsense_stop_reason": result.stop_reason,
        "nfsense_residual": f"{result.residual:.4g}",
    }
