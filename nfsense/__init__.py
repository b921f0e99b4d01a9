"""Non-Fourier SENSE reconstruction, for scripts and notebooks.

From files to images, as `nfsense recon` does it:

    images = nfsense.recon("scan.h5", prescan="prescan.h5", iterations=20)

From files to arrays, for your own experiments:

    first = nfsense.read("scan.h5", prescan="prescan.h5")[0]
    result = nfsense.reconstruct(first.data, times=first.times, terms=first.terms, maps=first.maps)

`load_maps` opens a calibration file. `calibrate`, `denoise_terms`, `encoding_operator` and `reconstruct` take arrays
in SI units: m, s, Hz and rad.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.calibration import is_calibration_file, load_calibration
from gadgets.hosts.blas import blas_limits
from gadgets.hosts.replay import Inputs, is_maps_file, replay, tasks_of, with_late_readouts
from gadgets.mrd.library import ismrmrd
from gadgets.output.provenance import version
from gadgets.settings import Settings
from gadgets.settings.declaration import as_text, declarations
from gadgets.stages.model.context import Context
from gadgets.stages.model.index import IMAGE_COUNTERS, Failure, each_image
from gadgets.stages.model.task import Task
from gadgets.stages.notices.unused import warn_of_unused
from gadgets.warning_log import hearing
from nfsense_core import Grid, InputError, Maps, calibrate, denoise_terms, encoding_operator, reconstruct

__version__ = version()
__all__ = [
    "Grid",
    "InputError",
    "Maps",
    "calibrate",
    "denoise_terms",
    "encoding_operator",
    "load_maps",
    "read",
    "recon",
    "reconstruct",
]

File = str | os.PathLike[str]

_OF_SOLVER = sorted({*inspect.signature(reconstruct).parameters} & {*declarations(Settings)} - {"threads", "memory_gb"})


def recon(
    scan: File,
    *,
    prescan: File | None = None,
    maps: File | None = None,
    camera: File | None = None,
    seq: File | None = None,
    prescan_seq: File | None = None,
    b0: File | None = None,
    **settings: Any,
) -> list[ismrmrd.Image]:
    """Reconstruct a scan. This is `nfsense recon`, but it writes no file.

    Args:
        scan: ISMRMRD raw data, as HDF5 or as a stream.
        prescan: the gradient-echo prescan to calibrate from.
        maps: in place of the prescan, a file from `nfsense calibrate` or an .npz of maps.
        camera: a Skope scan to take the field terms from: a file of it, or its folder.
        seq: the Pulseq sequence, which gives the trajectory and the timing.
        prescan_seq: the Pulseq sequence of the prescan.
        b0: a NIfTI B0 map in Hz, which replaces that of the maps.
        settings: any that `nfsense settings` lists, such as iterations=20 or output="complex". None means auto.

    Returns:
        The images of all series. Each one's `data` is (channel, slice, phase, read), and its `meta` has its warnings.

    Raises:
        InputError: with the cause and a remedy. If only some images failed, its `images` holds the others.
    """
    inputs = _inputs(scan=scan, prescan=prescan, maps=maps, camera=camera, seq=seq, prescan_seq=prescan_seq, b0=b0)

    def run(settings: Settings) -> list[ismrmrd.Image]:
        images: list[ismrmrd.Image] = []
        with hearing(), inputs.open_scan(settings) as raw:
            outcome = replay(raw, settings, inputs.with_maps(Context(), settings), images.append)
        return _whole(images, outcome.failures)

    return _run(run, inputs, settings)


@dataclass(frozen=True, eq=False, repr=False)
class ImageArrays:
    """What the solver gets for one image. `reconstruct(**arrays)` solves it."""

    data: np.ndarray
    times: np.ndarray
    terms: np.ndarray
    maps: Maps
    noise_variance: float | None
    phase_sign: int
    head: ismrmrd.AcquisitionHeader

    def keys(self) -> tuple[str, ...]:
        return "data", "times", "terms", "maps", "noise_variance"

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __repr__(self) -> str:
        counters = ", ".join(f"{name} {getattr(self.head.idx, name)}" for name in IMAGE_COUNTERS)
        return f"<{counters}: data {self.data.shape}, terms {self.terms.shape}, maps {self.maps.grid.shape}>"


def read(
    scan: File,
    *,
    prescan: File | None = None,
    maps: File | None = None,
    camera: File | None = None,
    seq: File | None = None,
    prescan_seq: File | None = None,
    b0: File | None = None,
    only: Mapping[str, int] | None = None,
    **settings: Any,
) -> list[ImageArrays]:
    """Each image's arrays, after every step of `recon` that comes before the solver.

    Args:
        only: keeps the images with these counters, such as {"slice": 3, "repetition": 0}.
        The others are those of `recon`. Give the solver's own options, such as iterations, to `reconstruct`.

    Returns:
        One object for each image. `reconstruct(**arrays)` takes its first five attributes:

        data: (shots, samples, coils), whitened, for a signal that goes with exp(+i·phase).
        times: (shots, samples), s.
        terms: (shots, samples, 4 | 9 | 16 | 20), rad/mⁿ.
        maps: whitened alike, in the frame of the terms. Their grid is wider than the image's where tissue lies in
            the oversampling. The repetitions of a slice share one object.
        noise_variance: of one sample of `data`; None without a noise scan.
        phase_sign: the receiver's. At -1 the data were conjugated, and `recon` conjugates the image back.
        head: the image's first ISMRMRD acquisition header, with its `idx` and its place in the patient.

    Raises:
        InputError: as `recon` does, and if the arrays exceed memory_gb.
    """
    inputs = _inputs(scan=scan, prescan=prescan, maps=maps, camera=camera, seq=seq, prescan_seq=prescan_seq, b0=b0)
    wanted = {} if only is None else only
    if not isinstance(wanted, Mapping) or not set(wanted) <= set(IMAGE_COUNTERS):
        raise InputError(f'only is {only!r}; give a dict such as {{"slice": 0}}, of {", ".join(IMAGE_COUNTERS)}.')

    def is_wanted(item: Task | Failure) -> bool:
        return all(getattr(item.index.head.idx, name) == value for name, value in wanted.items())

    def run(settings: Settings) -> list[ImageArrays]:
        warn_of_unused(settings, {"read solves nothing; give the solver's options to reconstruct": _OF_SOLVER})

        def arrays_of(task: Task) -> ImageArrays:
            shots = task.shots()
            return ImageArrays(
                shots.data, shots.times, shots.terms, task.maps, task.noise_variance, sign, task.index.head
            )

        with hearing(), inputs.open_scan(settings) as raw:
            tasks, sign = tasks_of(raw, settings, inputs.with_maps(Context(), settings))
            found = list(_within_memory(each_image(arrays_of, filter(is_wanted, tasks)), settings))
        if not found:
            raise InputError(f"The scan has no image with the counters {dict(wanted)}. Change only, or leave it out.")
        failures = [item for item in found if isinstance(item, Failure)]
        return _whole([item for item in found if not isinstance(item, Failure)], failures)

    return _run(run, inputs, settings)


def load_maps(path: File, stack: int | None = None) -> Maps:
    """The maps in a file from `nfsense calibrate`, on the prescan's own grid.

    They are in patient coordinates (left, posterior, head), and are not whitened. For maps that fit a scan's samples,
    use `read(scan, maps=path)`.

    Args:
        path: the calibration file.
        stack: which stack of slices, from 0, if the prescan has several.

    Raises:
        InputError: if the file is no calibration, or is damaged.
    """
    file = _path("path", path)
    with _system_errors():
        if not (is_maps_file(file) and is_calibration_file(file)):
            raise InputError(
                f"{file} is not a file from `nfsense calibrate`. To get maps from a prescan or an .npz, use "
                "read(scan, prescan=...) or read(scan, maps=...)."
            )
        stacks = load_calibration(file).stacks
    if stack is None and len(stacks) == 1:
        return stacks[0]
    if stack is None or stack not in range(len(stacks)):
        raise InputError(f"{file} holds {len(stacks)} stack(s) of slices. Give stack, from 0 to {len(stacks) - 1}.")
    return stacks[int(stack)]


class _IncompleteError(InputError):
    images: list[Any]


def _whole(images: list[Any], failures: list[Failure]) -> list[Any]:
    """A list with a silent gap would put every later slice in the wrong place."""
    if not failures:
        return images
    error = _IncompleteError(f"{len(failures)} image(s) failed; this error's `images` holds the rest. {failures[0]}")
    error.images = images
    raise error


def _within_memory(items: Iterator[ImageArrays | Failure], settings: Settings) -> Iterator[ImageArrays | Failure]:
    room, seen = settings.resources.memory_bytes, set[Maps]()
    for item in items:
        if isinstance(item, ImageArrays):
            maps = () if item.maps in seen else item.maps.named().values()
            seen.add(item.maps)
            room -= sum(array.nbytes for array in (item.data, item.times, item.terms, *maps))
            if room < 0:
                raise InputError(
                    "The scan's arrays exceed the memory budget. Read a part, such as only={'repetition': 0}, "
                    "or raise memory_gb."
                )
        yield item


def _run(run: Callable[[Settings], list[Any]], inputs: Inputs, given: Mapping[str, Any]) -> list[Any]:
    settings = Settings().updated({name: as_text(value) for name, value in given.items()})
    with _system_errors(), blas_limits(settings):
        return with_late_readouts(run, settings, inputs.scan, inputs.prescan)


def _inputs(scan: File, **others: File | None) -> Inputs:
    inputs = Inputs(_path("scan", scan), **{name: _path(name, one) for name, one in others.items() if one is not None})
    if inputs.prescan and inputs.maps:
        raise InputError("Give prescan or maps, not both.")
    if inputs.prescan_seq and not inputs.prescan:
        raise InputError("prescan_seq goes with prescan. The scan's own sequence is seq.")
    return inputs


def _path(name: str, value: File) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} is a {type(value).__name__}; give a file's path. Arrays go to `reconstruct`.")
    return Path(os.path.expanduser(value))  # noqa: PTH111, since Path's own raises for an unknown user


@contextmanager
def _system_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or 'the input'}: {error.strerror or error}.") from error
