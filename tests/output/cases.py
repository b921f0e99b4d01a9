"""Images that tell where they belong, and ways to write and read them."""

import json

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

from gadgets.mrd.header import parse_header
from gadgets.mrd.library import ismrmrd
from gadgets.output import open_output
from gadgets.stages.model.index import Failure, ImageIndex
from tests.support import exam_of, with_header

SHAPE = (1, 6, 5)  # slice, phase, read
TILTED = Rotation.from_euler("xyz", (20, -35, 50), degrees=True).as_matrix().T  # rows: read, phase, slice
CENTRE = np.array([12.0, -30.0, 41.0])
_SLOPES = np.array([1.0, 7.0, -3.0])  # of the pattern along L, P and S, per mm
_PER_REPETITION = 1000.0


def header_of(*changes, **protocol):
    stream = exam_of(matrix=SHAPE[:0:-1], **protocol).lazy_scan()
    for pattern, replacement in changes:
        stream = with_header(stream, pattern, replacement)
    return parse_header(stream.header)


def image_at(height_mm=0.0, *, axes=TILTED, centre=CENTRE, shape=SHAPE, thickness=3.0, data=None, meta=None, **fields):
    """An image whose voxels hold a linear function of their position and repetition."""
    fov = np.array([50.0, 84.0, thickness * shape[0]])
    position = centre + height_mm * axes[2]
    indices = np.moveaxis(np.indices(shape), 0, -1)[..., ::-1]
    points = position + ((indices - np.array(shape[::-1]) // 2) * fov / shape[::-1]) @ axes
    pattern = points @ _SLOPES + _PER_REPETITION * fields.get("repetition", 0)
    head = ismrmrd.ImageHeader()
    head.position[:], head.field_of_view[:] = position, fov
    head.read_dir[:], head.phase_dir[:], head.slice_dir[:] = axes
    for name, value in ({"image_series_index": 1} | fields).items():
        setattr(head, name, value)
    data = pattern.astype(np.float32) if data is None else data
    return ismrmrd.Image(head, meta=ismrmrd.Meta(meta or {}), data=data)


def failure_of(image):
    head = ismrmrd.AcquisitionHeader()
    for name in ("position", "read_dir", "phase_dir", "slice_dir"):
        setattr(head, name, getattr(image, name))
    head.idx.slice, head.idx.repetition, head.idx.contrast = image.slice, image.repetition, image.contrast
    return Failure(ImageIndex(head, header_of().encodings[0]), "a reason")


def write(path, results, header=None, **options):
    with open_output(path, header or header_of(), **options) as add:
        for result in results:
            add(result)
    return path


def positions_mm(volume, affine=None):
    """LPS, of each voxel (read, phase, slice, 3)."""
    indices = np.moveaxis(np.indices(volume.shape[:3]), 0, -1)
    return nibabel.affines.apply_affine(volume.affine if affine is None else affine, indices) * [-1, -1, 1]


def placed(path, repetitions=(0,)):
    """The voxels (read, phase, slice, time) of a file of `image_at`, once both affines have proved true."""
    volume = nibabel.load(path)
    voxels = volume.get_fdata().reshape(*volume.shape[:3], -1)
    for affine, code in (volume.get_sform(coded=True), volume.get_qform(coded=True)):
        expected = (positions_mm(volume, affine) @ _SLOPES)[..., None] + _PER_REPETITION * np.array(repetitions)
        assert (code, voxels.shape) == (1, expected.shape)
        assert np.nanmax(np.abs(voxels - expected)) < 0.2  # the pattern changes by that within 0.03 mm
    return voxels


def sidecar_of(path):
    return json.loads(path.with_name(path.name.split(".")[0] + ".json").read_text())


def names_in(folder, pattern="*"):
    return sorted(path.name for path in folder.glob(pattern))


def contents_of(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
