"""A measured gradient response: an .npz, or the .mat that the MRI-gradient toolbox saves."""

import functools
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from zipfile import ZipFile

import h5py
import numpy as np
from numpy.lib import format as npy

from gadgets.mrd.files import open_input
from nfsense_core.errors import InputError, one_line
from nfsense_core.fields.basis import HARMONICS, TERM_COUNTS
from nfsense_core.fields.response import GradientResponse

MOST_VALUES = 2**25
_MOST_CHANNELS = 64
_MAT_NAMES = ("girf", "freq", "inChannels", "outBasis")

Arrays = dict[str, np.ndarray]


def read_response(name: str) -> GradientResponse:
    """The file is read again only once it has changed."""
    try:
        path = Path(name).expanduser()
        status = path.stat()
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot open the gradient response {name}: {cause}. Check the setting girf.") from None
    if not path.is_file():
        raise InputError(f"The gradient response {path} is not a file. Set girf to an .npz or a .mat.")
    return _read(path, (status.st_ino, status.st_mtime_ns, status.st_size))


@functools.lru_cache(maxsize=1)
def _read(path: Path, _version: tuple[int, ...]) -> GradientResponse:
    with open_input(path) as file:
        start = file.read(128)
    try:
        if start.startswith(b"PK"):
            arrays = _from_npz(path)
            return GradientResponse(arrays["girf"], np.squeeze(arrays["f_hz"]))
        if h5py.is_hdf5(path):
            return _of_toolbox(_from_hdf5(path))
        if start[126:] in (b"IM", b"MI"):
            return _of_toolbox(_from_mat5(path))
        raise InputError(
            "The file is neither an .npz nor a .mat. Save it with numpy.savez, or in MATLAB with save -v7."
        )
    except InputError as error:
        raise InputError(f"Cannot use {path} for girf. {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # each reader, and each kind of compression, has errors of its own
        raise InputError(
            f"Cannot read the gradient response {path}: it is damaged ({one_line(error)[:200]}). Copy or save it again."
        ) from None


def _from_npz(path: Path) -> Arrays:
    arrays = {}
    with ZipFile(path) as archive:
        for name in ("girf", "f_hz"):
            if f"{name}.npy" not in archive.namelist():
                raise InputError(f"The file has no {name}. Save girf (input, harmonic, frequency) and f_hz in it.")
            with archive.open(f"{name}.npy") as file:
                read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
                shape, _, dtype = read_header(file)
                _check_size(name, shape)
                _check_type(name, dtype)
                file.seek(0)
                arrays[name] = npy.read_array(file, allow_pickle=False)
    return arrays


def _from_mat5(path: Path) -> Arrays:
    from scipy.io import loadmat, whosmat  # seldom needed

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # of variables that are not asked for
        for name, shape, _ in whosmat(file):
            if name in _MAT_NAMES:
                _check_size(name, shape)
        file.seek(0)
        arrays = loadmat(file, variable_names=_MAT_NAMES)
    if "inChannels" in arrays:
        arrays["inChannels"] = np.array(["".join(map(str, np.ravel(cell))) for cell in arrays["inChannels"].flat])
    return arrays


def _from_hdf5(path: Path) -> Arrays:
    """Version 7.3, whose axes are in the reverse of MATLAB's order."""
    arrays = {}
    with h5py.File(path, "r") as file:
        for name in _MAT_NAMES:
            dataset = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if not isinstance(dataset, h5py.Dataset) or dataset.attrs.get("MATLAB_empty"):
                continue
            _check_size(name, dataset.shape)
            values = np.asarray(dataset[()]).T
            if name == "inChannels":
                is_cell = h5py.check_ref_dtype(dataset.dtype) and values.size <= _MOST_CHANNELS
                texts = [file[cell][:_MOST_CHANNELS] for cell in values.flat] if is_cell else values[:_MOST_CHANNELS]
                values = np.array(["".join(map(chr, np.ravel(text))) for text in texts])
            arrays[name] = values["real"] + 1j * values["imag"] if values.dtype.names else values
    return arrays


def _of_toolbox(arrays: Arrays) -> GradientResponse:
    """Its inputs may include shims, in any order, and `outBasis` numbers its harmonics from 1."""
    for name in ("girf", "freq"):
        if name not in arrays:
            raise InputError(
                f"The file has no array {name}. Write it with the toolbox's Save method, or save girf (frequency, "
                "harmonic, input) and freq as plain variables."
            )
        _check_type(name, arrays[name].dtype)
    girf, f_hz = arrays["girf"], np.squeeze(arrays["freq"])
    wrong_shape = InputError(
        f"The array girf has the shape {girf.shape}, beside {f_hz.size} frequencies. Save it as (frequency; 4, 9 or "
        "16 harmonics, k0 first; input X, Y, Z), with all three gradients in one file."
    )
    if girf.ndim != 3 or girf.shape[:1] != f_hz.shape:
        raise wrong_shape
    girf, channels = girf.T, [str(name).strip().upper() for name in arrays.get("inChannels", ())]
    if len(channels) == len(girf):
        if not set("XYZ") <= set(channels):
            raise InputError(f"The file's inChannels are {', '.join(channels)[:80]}. Save X, Y and Z in one file.")
        girf = girf[[channels.index(axis) for axis in "XYZ"]]
    numbers = np.ravel(arrays.get("outBasis", [])).tolist()
    if len(numbers) == girf.shape[1] and _are_harmonics(numbers):
        placed = np.zeros((len(girf), next(n for n in TERM_COUNTS if n >= max(numbers)), len(f_hz)), girf.dtype)
        placed[:, np.array(numbers, int) - 1] = girf
        girf = placed
    if len(girf) != 3 or girf.shape[1] not in TERM_COUNTS[:-1]:
        raise wrong_shape
    return GradientResponse(girf, f_hz)


def _are_harmonics(numbers: list[object]) -> bool:
    are_plain = all(isinstance(number, int | float) for number in numbers)
    return are_plain and len(set(numbers)) == len(numbers) and {2, 3, 4} <= set(numbers) <= {*range(1, HARMONICS + 1)}


def _check_size(name: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise InputError(
            f"The array {name} has {math.prod(shape):,} values, above the limit of {MOST_VALUES:,}. "
            "Save fewer frequencies."
        )


def _check_type(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in ("iufc" if name == "girf" else "iuf"):
        raise InputError(f"The array {name} has the type {dtype}. Save plain numbers, real ones for the frequencies.")
