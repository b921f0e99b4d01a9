"""Fuzzes one parser with atheris: python -m scripts.fuzz TARGET [libFuzzer's options or an input to run again].

The inputs that it keeps, and any that fails, are in build/fuzz/TARGET.
"""

import gc
import inspect
import logging
import random
import re
import resource
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

from nfsense_core.errors import InputError
from tests.fuzz.targets import TARGETS

_MEMORY_MB = 2048
_VALUE = re.compile(rb'-?\d[\d.eE+-]*|true|false|"[^"]{0,40}"|\[[^][]*\]|(?<=>)[^<>\s]+')
_ODD_VALUES = [
    *b'0 -1 1 2 0.5 65536 4294967296 1e-320 1e-30 1e30 1e308 -1e308 1e999 NaN Infinity null true "" "x"'.split(),
    *(b"[]", b"{}", b"[[]]", b"[0]", b"[0,0,0]", b"[1e308,1e308,1e308]", b"[null]", b"9" * 400, b"9" * 5000),
    *(b'"\\ud800"', b'"\\u0000"', '"²"'.encode(), b'"%s"' % (b"9" * 5000)),
]


def mutated(data: bytes, max_size: int, seed: int) -> bytes:
    """Changing bytes seldom leaves XML or JSON whole, so half of the changes replace a whole value."""
    choices = random.Random(seed)
    if choices.random() < 0.5 or not (values := list(_VALUE.finditer(data))):
        return atheris.Mutate(data, max_size)
    old, new = choices.choice(values), choices.choice([*_ODD_VALUES, choices.choice(values)[0]])
    if old[0].startswith(b'"') and choices.random() < 0.5:
        new = b'"%s"' % new.strip(b'"')
    return (data[: old.start()] + new + data[old.end() :])[:max_size]


def instrument() -> None:
    """Function by function, since atheris' import hook misses the modules of an editable installation."""
    for function in filter(inspect.isfunction, gc.get_objects()):
        if function.__globals__.get("__name__", "").startswith(("gadgets", "nfsense_core")):
            atheris.instrument_func(function)


def main(name: str, *options: str) -> None:
    target, work = TARGETS[name], Path("build/fuzz") / name
    (work / "corpus").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for number, sample in enumerate(target.samples(Path(scratch))):
            (work / f"corpus/sample-{number}").write_bytes(sample)
    instrument()
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    resource.setrlimit(resource.RLIMIT_DATA, (2 * _MEMORY_MB * 2**20,) * 2)  # libFuzzer's own cap is only polled

    def attempt(raw: bytes) -> None:
        with suppress(InputError):
            target.parse(raw, work)

    limits = [f"-rss_limit_mb={_MEMORY_MB}", "-timeout=10", "-max_len=16384", f"-artifact_prefix={work}/"]
    corpus = [str(work / "corpus")] * all(option.startswith("-") for option in options)
    atheris.Setup([sys.argv[0], *limits, *options, *corpus], attempt, custom_mutator=mutated)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
