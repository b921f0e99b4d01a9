"""One self-contained HTML page about a reconstruction or a calibration."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from gadgets.atomic import replacing, writing
from gadgets.output.report.record import Messages, Record
from gadgets.settings import Settings
from gadgets.stages.model import Observer
from nfsense_core import InputError

log = logging.getLogger(__name__)


@contextmanager
def open_report(
    path: Path | None, progress: Observer, settings: Settings, inputs: Sequence[Path], output: Path
) -> Iterator[Record | None]:
    """An observer to use in place of `progress`, unless `path` is None. The page appears if the block ends well."""
    if path is None:
        yield None
        return
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report {path} is a web page. End its name in .html.")
    with writing(path):
        if path.resolve() == output.resolve():
            raise InputError(f"The report and the output are both {path}. Give one of them another name.")
    with replacing(path, inputs) as temporary:
        with Messages([*inputs, output]).collecting() as messages:
            record = Record(progress, settings, messages)
            yield record
        record.finish()
        from gadgets.output.report.page import page  # matplotlib takes a while to import

        text = page(record)
        with writing(path):
            temporary.write_text(text, "utf-8")
    log.info("Wrote the report to %s.", path)
