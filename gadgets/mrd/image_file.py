"""Images into an ISMRMRD HDF5 file."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gadgets.atomic import replacing, writing
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.xml import as_utf8

AddImage = Callable[[ismrmrd.Image], None]


@contextmanager
def image_file(path: Path, header_xml: bytes, inputs: Iterable[Path] = ()) -> Iterator[AddImage]:
    """A function that adds an image to `dataset/image_<series>`. The file appears only if the block ends well."""
    with replacing(path, inputs) as temporary:
        with writing(path):
            dataset = ismrmrd.Dataset(str(temporary), mode="w")

        def add(image: ismrmrd.Image) -> None:
            with writing(path):
                dataset.append_image(f"image_{image.image_series_index}", image)

        try:
            with writing(path):
                dataset.write_xml_header(as_utf8(header_xml))
            yield add
            with writing(path):
                dataset.close()
        finally:
            with suppress(OSError, RuntimeError):
                dataset.close()
