"""What an MRD image says beside its voxels: where they are, and its warnings."""

import functools
import re
import textwrap
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gadgets.mrd.library import ismrmrd
from gadgets.text import as_ascii
from nfsense_core.grid import Grid, as_vector

GRID_FIELDS = ("matrix_size", "field_of_view", "position", "slice_dir", "phase_dir", "read_dir")
_ATTRIBUTE = "nfsense_warnings"
_COMMENTS = ("GADGETRON_ImageComment", "ImageComment", "ImageComments")  # Gadgetron's name, FIRE's and the standard's
_COMMENT_LENGTH = 100


def image_grid(*fields: ArrayLike) -> Grid:
    """From the `GRID_FIELDS` of an image header, in patient coordinates. Equal grids are one object."""
    return _grid(*map(as_vector, fields))


@functools.lru_cache(1024)
def _grid(matrix: tuple, fov_mm: tuple, position_mm: tuple, *directions: tuple) -> Grid:
    shape, (through, down, across) = np.array(matrix[::-1], int), directions
    spacing_m = np.array(fov_mm[::-1]) * 1e-3 / shape.clip(1)
    spacing_m[0] = spacing_m[0] or spacing_m[2]  # a slice may come without a thickness
    return Grid(tuple(shape), as_vector(spacing_m), as_vector(np.array(position_mm) * 1e-3), (through, down, across))


def warning_attributes(texts: Sequence[str]) -> dict[str, str | list[str]]:
    """All of them in full, and the first in short. The short form is ASCII, since DICOM's character set is unknown."""
    if not (texts := list(dict.fromkeys(texts))):
        return {}
    sentence = re.split(r"(?<=\.) ", as_ascii(texts[0]))[0]
    more = f" (+{len(texts) - 1} more)" if texts[1:] else ""
    comment = f"WARNING: {textwrap.shorten(sentence, _COMMENT_LENGTH, placeholder='...')}{more}"
    return {_ATTRIBUTE: list(texts), **dict.fromkeys(_COMMENTS, comment)}


def warnings_of(image: ismrmrd.Image) -> list[str]:
    given = image.meta.get(_ATTRIBUTE)
    return [str(text) for text in (given if isinstance(given, list) else [given]) if text]


def with_warnings(image: ismrmrd.Image, texts: Sequence[str]) -> ismrmrd.Image:
    """The same image, which now carries these too."""
    if texts:
        attributes = warning_attributes([*warnings_of(image), *texts])
        image.meta = ismrmrd.Meta({**image.meta, **attributes})
    return image
