"""Simultaneous multi-slice: bands that were solved together travel on as single slices."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gadgets.stages.model import Failure, Solved
from nfsense_core import Maps
from nfsense_core.grid import Bands


def split_bands(results: Iterable[Solved | Failure]) -> Iterator[Solved | Failure]:
    """A failure stays one, since it has one cause."""
    known: WeakKeyDictionary[Maps, list[Maps]] = WeakKeyDictionary()  # a series keeps one object for its maps
    for result in results:
        if isinstance(result, Failure) or not isinstance(result.task.encoded.grid, Bands):
            yield result
            continue
        task, grids = result.task, result.task.encoded.grid.slices
        if task.maps not in known:
            known[task.maps] = list(_single_maps(task.maps))
        for band, (index, grid, maps) in enumerate(zip(result.index.bands(), grids, known[task.maps], strict=True)):
            own = replace(task, encoded=replace(task.encoded, index=index, grid=grid), maps=maps)
            reconstruction = result.reconstruction.part(np.s_[band, None])
            yield replace(result, task=own, reconstruction=reconstruction, seconds=result.seconds / len(grids))


def _single_maps(maps: Maps) -> Iterator[Maps]:
    assert isinstance(maps.grid, Bands)
    for band, grid in enumerate(maps.grid.slices):
        own: dict[str, Any] = {name: values[..., band, None, :, :] for name, values in maps.named().items()}
        yield replace(maps, grid=grid, **own)
