"""Compiles CUDA source for the CPU under shim.hpp, and launches it."""

import ctypes
import os
import re
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

COMPILER = os.environ.get("CXX", "c++")
_SCALAR_CODES = {np.int32: "i", np.int64: "q"}
_one_at_a_time = threading.Lock()  # shared memory is static


@cache
def _library(source, flags):
    exports = "".join(f"SHIM_EXPORT({name})\n" for name in re.findall(r"__launch_bounds__\(\w+\)\s+(\w+)", source))
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "kernels.so")
        command = [COMPILER, "-std=c++20", "-O1", "-shared", "-fPIC", "-pthread", *flags, "-o", binary]
        command += ["-include", Path(__file__).with_name("shim.hpp"), "-x", "c++", "-"]
        subprocess.run(command, input=source + exports, text=True, check=True)
        return ctypes.CDLL(str(binary))


def launch(source, name, flags, blocks, threads, arguments):
    """Arrays go as pointers and scalars by value. Unlike CUDA, it refuses those that the kernel would misread."""
    with _one_at_a_time:
        library = _library(source, flags)
        signature = library[f"{name}_signature"]
        signature.restype = ctypes.c_char_p
        wanted, given = signature().decode(), "".join(map(_type_code, arguments))
        if given != wanted:
            raise TypeError(f"{name} takes {wanted}, not {given}")
        values = [np.array(each.ctypes.data if each.ndim else each) for each in arguments]
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        library[f"{name}_launch"](blocks, threads, pointers)


def _type_code(argument):
    if not isinstance(argument, np.ndarray):
        return _SCALAR_CODES.get(type(argument), "!")
    pairs = argument.dtype == np.complex64 or (argument.dtype == np.float32 and argument.shape[-1] == 2)
    code = "P" if pairs else {"int32": "I", "float32": "F"}.get(argument.dtype.name, "!")
    return code if argument.flags.c_contiguous else "!"
