"""Gives each task the warnings that concern it so far: its own, those of its slice's maps, and the scan's.

The stages before the solver say a thing once for a scan, so what they log holds for every image that follows.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

from gadgets.stages.gather import Gathered
from gadgets.stages.model import Failure, ImageIndex, Task
from gadgets.stages.route.map_sources import MapSource, Wrapped
from gadgets.warning_log import heard_so_far, hearing
from nfsense_core import Grid, Maps


class OwnWarnings(Wrapped):
    """A source of maps that keeps what is said of a slice's maps to the images of that slice."""

    def __init__(self, source: MapSource) -> None:
        super().__init__(source)
        self._of_slices: dict[int, tuple[str, ...]] = {}
        self._of_images: WeakKeyDictionary[ImageIndex, tuple[str, ...]] = WeakKeyDictionary()

    def maps(self, index: ImageIndex, grid: Grid) -> Maps:
        with hearing() as heard:
            maps = super().maps(index, grid)
        self._of_slices[index.head.idx.slice] = heard.texts
        return maps

    def remembering(self, images: Iterable[Gathered | Failure]) -> Iterator[Gathered | Failure]:
        for image in images:
            if isinstance(image, Gathered) and image.warnings:
                self._of_images[image.index] = image.warnings
            yield image

    def given(self, tasks: Iterable[Task | Failure]) -> Iterator[Task | Failure]:
        for task in tasks:
            if isinstance(task, Task):
                of_slice = self._of_slices.get(task.index.head.idx.slice, ())
                task = replace(task, warnings=self._of_images.pop(task.index, ()) + of_slice)
            yield task


def with_scan_warnings(tasks: Iterable[Task | Failure], earlier: tuple[str, ...]) -> Iterator[Task | Failure]:
    """`earlier` are those from before the chain began."""
    for task in tasks:
        yield replace(task, warnings=task.warnings + heard_so_far() + earlier) if isinstance(task, Task) else task
