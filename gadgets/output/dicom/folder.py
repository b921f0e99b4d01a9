"""A folder that gains all its new files or none, and loses nothing."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from gadgets.atomic import writing
from nfsense_core import InputError

_HIDDEN = ".nfsense-"
_ENDINGS = (".dcm", ".dicom", ".ima")
_FIRST_TAGS = (b"\x02\0\0\0", b"\x02\0\x01\0", b"\x08\0\0\0", b"\x08\0\x05\0", b"\x08\0\x08\0", b"\x08\0\x16\0")
_DEEPEST = 5  # as far as converters and viewers look


@contextmanager
def new_files_in(folder: Path) -> Iterator[Path]:
    """A hidden folder, whose files move into `folder` if the block ends well. A bad path fails at once."""
    with ExitStack() as undo:
        with writing(folder):
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder} is a file, and --dicom takes a folder. Give the name of a new one.")
            _refuse_dicom(folder)
            for missing in reversed([each for each in (folder, *folder.parents) if not each.exists()]):
                missing.mkdir(exist_ok=True)
                undo.callback(_remove, missing)
            staging = Path(tempfile.mkdtemp(".part", _HIDDEN, folder))
        try:
            yield staging
            with writing(folder):
                _refuse_dicom(folder)  # another program may have written there during the work
                for file in sorted(staging.iterdir()):
                    target = folder / file.name
                    target.touch(exist_ok=False)
                    undo.callback(_remove, target)
                    file.replace(target)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        undo.pop_all()


def _remove(path: Path) -> None:
    with suppress(OSError):  # a folder stays if it has gained other files
        path.rmdir() if path.is_dir() else path.unlink()


def _refuse_dicom(folder: Path) -> None:
    """Also those of an earlier run, which may be another patient's. Their names stay out of the message."""
    for parent, folders, names in os.walk(folder):
        is_deep = len(Path(parent).parts) - len(folder.parts) >= _DEEPEST
        folders[:] = [] if is_deep else [name for name in folders if not name.startswith(_HIDDEN)]
        if any(_is_dicom(Path(parent, name)) for name in names):
            raise InputError(
                f"{folder} already holds DICOM files, which would be mixed with the new ones. Give --dicom a new or "
                "empty folder."
            )


def _is_dicom(path: Path) -> bool:
    if path.suffix.lower() in _ENDINGS:
        return True
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(132)
            return start[128:] == b"DICM" or start.startswith(_FIRST_TAGS)  # old files have no preamble
    return False
