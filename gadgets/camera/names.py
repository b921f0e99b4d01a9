"""Which files make one Skope scan. They are found by the stem that the user names, never by what they hold."""

from pathlib import Path

from nfsense_core.errors import InputError

DATA_SUFFIXES = (".kspha", ".raw", ".phase")  # in order of preference
SUFFIXES = (".scan", *DATA_SUFFIXES, ".kcoco", ".trig")
_SYNC = "_sync"


def is_camera_path(path: Path) -> bool:
    """By its name, since the binary files have no header. Scanner data too may be called `.raw`."""
    suffix = path.suffix.lower()
    return suffix in SUFFIXES and (suffix != ".raw" or any(path.with_suffix(s).exists() for s in (".scan", ".SCAN")))


def scan_files(path: Path, number: int | None = None) -> dict[str, Path]:
    """The files by suffix, from any one of them, their stem, or their folder. `number` picks among a folder's scans."""
    if path.is_dir():
        path = _scan_in(path, number)
    named = path.suffix.lower()
    stem = path.stem if named in SUFFIXES else path.name
    files = {
        suffix: found
        for suffix in SUFFIXES
        for found in (path.with_name(stem + suffix.upper()), path.with_name(stem + suffix))
        if found.is_file()
    }
    if not path.exists() and (named in SUFFIXES or not files):
        raise InputError(f"There is no camera file {path}. Check the name.")
    if ".scan" not in files:
        raise InputError(f"There is no .scan file to describe {path}. Give a Skope scan, with all its files together.")
    passed_over = set(DATA_SUFFIXES) - {named} if named in DATA_SUFFIXES else set()
    return {suffix: found for suffix, found in files.items() if suffix not in passed_over}


def is_sync_scan(path: Path) -> bool:
    return path.stem.lower().endswith(_SYNC)


def _scan_in(folder: Path, number: int | None) -> Path:
    # macOS leaves a `._name` beside each file on foreign drives.
    scans = [path for path in sorted(folder.glob("[!.]*.[sS][cC][aA][nN]")) if not is_sync_scan(path)]
    numbered = [path for path in scans if path.name.startswith(f"{number}_")]
    if len(numbered or scans) != 1:
        raise InputError(f"{folder} holds {len(scans)} camera scans. Name one .scan file.")
    return (numbered or scans)[0]
