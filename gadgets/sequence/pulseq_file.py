"""A .seq file, read by PyPulseq within limits."""

import hashlib
import logging
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.mrd.files import open_input
from gadgets.mrd.xml import decode_text
from nfsense_core.errors import InputError, one_line

log = logging.getLogger(__name__)

MOST_BYTES = 256 * 2**20
MOST_SHAPE_SAMPLES = 2**27
_SHAPE_SIZES = re.compile(r"^num_samples\s+(\S+)", re.MULTILINE)
_SIGNATURE = re.compile(r"^Type (md5|sha1|sha256)\s+Hash ([0-9a-f]+)", re.MULTILINE)


def read_pulseq(path: Path) -> Any:
    """A `pypulseq.Sequence`."""
    text = _text(path)
    import pypulseq  # slow to import, and seldom needed

    sequence = pypulseq.Sequence()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of versions that it reads all the same
        plain = Path(folder) / "plain.seq"
        plain.write_text(text + "\n\n", encoding="ascii", errors="replace")
        try:
            sequence.read(str(plain), remove_duplicates=False)
        except MemoryError:
            raise
        except Exception as error:  # it has no error type of its own
            raise damaged(path, one_line(error)) from None
    if not all(_is_whole(shape) for shape in sequence.shape_library.data.values()):
        raise damaged(path, "a shape is cut short")
    return sequence


def damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"Cannot read the sequence {path}: it is damaged, or uses what PyPulseq cannot read ({cause[:200]}). "
        "Copy it again from the scanner."
    )


def _text(path: Path) -> str:
    with open_input(path) as file:
        raw = b"" if path.stat().st_size > MOST_BYTES else file.read(MOST_BYTES + 1)
        if max(len(raw), path.stat().st_size) > MOST_BYTES:
            raise InputError(
                f"The sequence {path} is larger than {MOST_BYTES >> 20} MiB. Check that it is a .seq file."
            )
    text = decode_text(raw).replace("\r\n", "\n").replace("\r", "\n")
    if not all(re.search(rf"^\s*\[{name}\]", text, re.MULTILINE) for name in ("VERSION", "BLOCKS")):
        raise InputError(f"{path} is not a Pulseq sequence of version 1.2 or later. Give the scan's .seq file.")
    text = re.sub(r"(?m)^[ \t]+(?=[\[#a-zA-Z])", "", text.replace("\t", " "))
    sizes = _SHAPE_SIZES.findall(text)
    if not all(size.isascii() and size.isdigit() and len(size) < 12 for size in sizes):
        raise damaged(path, "a shape has no size")
    if (total := sum(map(int, sizes))) > MOST_SHAPE_SAMPLES:
        raise InputError(
            f"The shapes of {path} have {total:,} samples, above the limit of {MOST_SHAPE_SAMPLES:,}. "
            "It is probably damaged; copy it again."
        )
    body, _, rest = text.partition("\n[SIGNATURE]")
    if (signed := _SIGNATURE.search(rest)) and hashlib.new(signed[1], body.encode()).hexdigest() != signed[2]:
        log.warning("%s has changed since it was signed. Make sure that it is the file which the scanner ran.", path)
    return body


def _is_whole(shape: np.ndarray) -> bool:
    """A shape is its size, and then its samples or their differences, in which two equal values start a run."""
    size, packed = int(shape[0]), shape[1:]
    count = place = 0
    for start in [] if len(packed) == size else np.flatnonzero(packed[1:-1] == packed[:-2]).tolist():
        if start >= place:
            count, place = count + start - place + packed[start + 2] + 2, start + 3
    return bool(count + len(packed) - place == size and np.isfinite(packed).all())
