"""Files that appear whole or not at all, and never in place of what cannot be made again."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gadgets.mrd.files import SLIGHT_BYTES, opens_as_stream, raw_data_in
from nfsense_core import InputError

# A file with none of these is another program's, such as a vendor's raw data or a camera's recording.
_RESULT_ENDINGS = (".nii", ".nii.gz", ".html", ".htm", ".png")
_DATA_ENDINGS = ("", ".h5", ".hdf5", ".hdf", ".mrd", ".cal")  # raw data have these too, so the content decides
_OWN_STARTS = (b"\x89HDF\r\n\x1a\n", b"\x89nfsense")


class Replacement:
    """New files under temporary names. None takes its own name before all are on the disk.

    Leaving the block without `commit` removes them.
    """

    def __init__(self, inputs: Iterable[Path] = ()) -> None:
        self._inputs = tuple(inputs)
        self._files: dict[Path, tuple[Path, Path]] = {}  # by the name given: the temporary, and the name past any link
        self._unvouched: set[Path] = set()

    def __enter__(self) -> "Replacement":
        return self

    def __exit__(self, *_: object) -> None:
        for temporary, _target in self._files.values():
            with suppress(OSError):
                temporary.unlink()

    def reserve(self, path: Path, mode: int = 0o666, *, is_own: bool = False) -> Path:
        """The temporary file that will become `path`. It is made at once, so a bad path fails early.

        `is_own` vouches that nfsense wrote the file that is there now.
        """
        with writing(path):
            target = Path(os.path.realpath(path))
            if target.exists():
                _check_replaceable(path, self._inputs)
            if not is_own:
                _check_dispensable(path)
                self._unvouched.add(path)
            temporary = target.with_name(f".nfsense-{secrets.token_hex(6)}.part")
            self._files[path] = temporary, target
            temporary.touch(mode, exist_ok=False)
        return temporary

    def commit(self) -> None:
        for path, (temporary, _) in self._files.items():
            with writing(path), temporary.open("rb+") as file:
                os.fsync(file.fileno())
                if path in self._unvouched:
                    _check_dispensable(path)  # a converter may have written it during the work
        for path, (temporary, target) in self._files.items():
            with writing(path):
                if target.exists():
                    with suppress(OSError):  # a private file stays private, where the file system has modes
                        temporary.chmod(temporary.stat().st_mode & target.stat().st_mode & 0o777)
                temporary.replace(target)
        self._files.clear()


@contextmanager
def replacing(path: Path, inputs: Iterable[Path] = (), mode: int = 0o666, *, is_own: bool = False) -> Iterator[Path]:
    """A temporary file that becomes `path` if the block ends well. It is made at once, so a bad path fails early."""
    with Replacement(inputs) as replacement:
        yield replacement.reserve(path, mode, is_own=is_own)
        replacement.commit()


def is_among(path: Path, others: Iterable[Path]) -> bool:
    """Whether an existing file is one of `others`, under whatever name."""
    return any(other.exists() and path.samefile(other) for other in others)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusals inside the block into one message about `path`."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"Cannot write {path}: {cause}. Choose a writable folder that exists and has room.") from None


def _check_replaceable(path: Path, inputs: Iterable[Path]) -> None:
    if not path.is_file():
        raise InputError(f"The output {path} is a folder or a device. Give the name of a file.")
    if is_among(path, inputs):
        raise InputError(f"The output {path} is also an input, and would be lost. Give it another name.")
    if not os.access(path, os.W_OK):
        raise InputError(f"The output {path} is write-protected. Give it another name, or remove it.")


def _check_dispensable(path: Path) -> None:
    if not path.is_file():
        return
    with path.open("rb") as file:
        start = file.read(64)
    is_harmless = opens_as_stream(start) or path.stat().st_size < SLIGHT_BYTES
    is_known = path.name.lower().endswith(_RESULT_ENDINGS) or (path.suffix.lower() in _DATA_ENDINGS and is_harmless)
    is_foreign = not is_known or start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
    reason = raw_data_in(path)
    if not reason and start and is_foreign and not start.startswith(_OWN_STARTS):
        reason = "was not written by nfsense"
    if reason:
        raise InputError(f"{path} {reason}, and would be lost. Give the output another name, or move that file away.")
