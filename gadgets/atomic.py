"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nfsense_core.errors import InputError


class Replacement:
    """New files under temporary names. None takes its own name before all are on the disk.

    Leaving the block without `commit` removes them.
    """

    def __init__(self, inputs: Iterable[Path] = ()) -> None:
        self._inputs = tuple(inputs)
        self._files: dict[Path, tuple[Path, Path]] = {}  # by the name given: the temporary, and the name past any link

    def __enter__(self) -> "Replacement":
        return self

    def __exit__(self, *_: object) -> None:
        for temporary, _target in self._files.values():
            with suppress(OSError):
                temporary.unlink()

    def reserve(self, path: Path, mode: int = 0o666) -> Path:
        """The temporary file that will become `path`. It is made at once, so a bad path fails early."""
        with writing(path):
            target = Path(os.path.realpath(path))
            if target.exists():
                _check_replaceable(path, self._inputs)
            temporary = target.with_name(f".nfsense-{secrets.token_hex(6)}.part")
            self._files[path] = temporary, target
            temporary.touch(mode, exist_ok=False)
        return temporary

    def commit(self) -> None:
        for path, (temporary, _) in self._files.items():
            with writing(path), temporary.open("rb+") as file:
                os.fsync(file.fileno())
        for path, (temporary, target) in self._files.items():
            with writing(path):
                if target.exists():
                    with suppress(OSError):  # a private file stays private, where the file system has modes
                        temporary.chmod(temporary.stat().st_mode & target.stat().st_mode & 0o777)
                temporary.replace(target)
        self._files.clear()


@contextmanager
def replacing(path: Path, inputs: Iterable[Path] = (), mode: int = 0o666) -> Iterator[Path]:
    """A temporary file that becomes `path` if the block ends well. It is made at once, so a bad path fails early."""
    with Replacement(inputs) as replacement:
        yield replacement.reserve(path, mode)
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
