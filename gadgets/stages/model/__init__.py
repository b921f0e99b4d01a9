"""The types that travel between the stages, and what a host lends to them."""

from gadgets.stages.model.context import Context, Observer
from gadgets.stages.model.index import Failure, ImageError, ImageIndex, each_image
from gadgets.stages.model.task import Encoded, EncodedShot, Solved, Task

__all__ = [
    "Context",
    "Encoded",
    "EncodedShot",
    "Failure",
    "ImageError",
    "ImageIndex",
    "Observer",
    "Solved",
    "Task",
    "each_image",
]
