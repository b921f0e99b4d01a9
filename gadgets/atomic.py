"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nfsense_core.errors import InputError


@contextmanager
def replacing(path: Path, inputs: Iterable[Path] = (), mode: int = 0o666) -> Iterator[Path]:
    """A temporary file that becomes `path` if the block ends well. It is made at once, so a bad path fails early."""
    with writing(path):
        target = Path(os.path.realpath(path))
        if target.exists():
            _check_replaceable(path, inputs)
        temporary = target.with_name(f".nfsense-{secrets.token_hex(6)}.part")
        temporary.touch(mode, exist_ok=False)
    try:
        yield temporary
        with writing(path):
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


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
    if any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"The output {path} is also an input, and would be lost. Give it another name.")
    if not os.access(path, os.W_OK):
        raise InputError(f"The output {path} is write-protected. Give it another name, or remove it.")
