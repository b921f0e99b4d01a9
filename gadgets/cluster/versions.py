"""Whether two processes would compute the same image. Other releases call `release` too, so it keeps its name."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

import nfsense_core

_SOURCES = (".py", ".cu", ".cuh", ".cpp", ".hpp")


@cache
def release() -> str:
    """With a digest of the code that workers run, since two checkouts may differ under one version number."""
    digest = hashlib.sha256()
    for folder in (Path(nfsense_core.__file__).parent, Path(__file__).parent):
        for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*")):
            if name.endswith(_SOURCES):
                digest.update((folder / name).read_bytes())
    python = ".".join(platform.python_version_tuple()[:2])
    return f"nfsense {version('nfsense')} ({digest.hexdigest()[:8]}), Dask {version('distributed')}, Python {python}"
