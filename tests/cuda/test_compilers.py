"""NVIDIA's compilers and the real CuPy, neither of which needs a device."""

import inspect
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from nfsense_core.encoding import _native
from nfsense_core.encoding.cuda import kernels
from nfsense_core.encoding.cuda.library import is_out_of_memory
from nfsense_core.fields.basis import TERM_COUNTS
from tests.cuda.standin import DeviceArray, StandIn

FOLDER = Path(kernels.__file__).parent
FILES = {"fused.cu": ["fused_forward", "fused_adjoint"], "phase.cu": ["write_phasors"]}
FILES["gridding.cu"] = ["place_voxels", "collect_voxels", "interpolate_samples", "spread_samples"]


@pytest.fixture
def real_cupy(fresh):
    return pytest.importorskip("cupy", reason="needs CuPy, though no GPU", exc_type=ImportError)


def test_python_and_the_kernels_agree_on_the_geometry():
    assert {path.name for path in FOLDER.glob("*.cu")} == set(FILES)
    constants = dict(re.findall(r"constexpr int (\w+) = (\d+);", kernels.source("fused.cu")))
    assert constants == {name: str(getattr(kernels, name)) for name in ("THREADS", "TILE", "COILS", "SEGMENT")}
    constants = dict(re.findall(r"constexpr int (\w+) = (\d+);", kernels.source("gridding.cu")))
    assert constants == {"THREADS": str(kernels.THREADS), "BATCH": str(kernels.BATCH)}
    assert kernels.BATCH == _native.BATCH


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
@pytest.mark.parametrize("build", ["sm_80", "sm_89", "sm_90", "sm_89 -DTERMS=22 -DDECAYS=1"])
@pytest.mark.parametrize("file", FILES)
def test_each_file_compiles_alone_with_no_spills_and_no_float64(file, build, tmp_path):
    command = ["nvcc", "-std=c++17", "-cubin", *f"-arch={build}".split(), "-Xptxas=-v,-warn-double-usage"]
    command.append(FOLDER / file)
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "warning" not in run.stderr
    assert run.stderr.count(" 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads") == len(FILES[file])


@pytest.mark.parametrize(("terms", "decays"), [*((terms, False) for terms in TERM_COUNTS), (20, True)])
@pytest.mark.parametrize("file", FILES)
def test_nvrtc_compiles_what_the_engine_gives_it(real_cupy, file, terms, decays, monkeypatch):
    try:
        real_cupy.cuda.nvrtc.getVersion()
    except Exception:
        pytest.skip("needs NVRTC")
    # CuPy would ask the device for this.
    monkeypatch.setattr(real_cupy.cuda.compiler, "_get_arch_for_options_for_nvrtc", lambda _: ("-arch=sm_89", "cubin"))
    options = (*kernels.options(1 + terms + decays, decays), "-ftz=true")  # RawKernel adds the last
    binary, _ = real_cupy.cuda.compiler.compile_using_nvrtc(kernels.source(file), options)
    assert binary.startswith(b"\x7fELF")
    assert all(f"\0{name}\0".encode() in binary for name in FILES[file])


def test_the_stand_in_offers_nothing_that_cupy_lacks(real_cupy):
    stand_in = StandIn()
    for fake, real in [
        (stand_in.cuda, real_cupy.cuda),
        (stand_in.cuda.runtime, real_cupy.cuda.runtime),
        (stand_in.cuda.Device(0), real_cupy.cuda.Device),
        (stand_in.fft, real_cupy.fft),
        (stand_in.fft.config, real_cupy.fft.config),
        (stand_in.cuda.memory, real_cupy.cuda.memory),
        (stand_in.get_default_memory_pool(), real_cupy.get_default_memory_pool()),
    ]:
        assert set(vars(fake)) <= set(dir(real))
    for name in ("asarray", "ascontiguousarray", "empty", "zeros"):
        parameters = list(inspect.signature(getattr(stand_in, name)).parameters)
        assert list(inspect.signature(getattr(real_cupy, name)).parameters)[: len(parameters)] == parameters
    assert {"axes", "norm"} <= set(inspect.signature(real_cupy.fft.ifftn).parameters)
    assert {name for name in vars(DeviceArray) if name[0] != "_"} <= set(dir(real_cupy.ndarray))
    assert real_cupy.RawKernel("code", "name", kernels.options(5)).options == kernels.options(5)


def test_cupys_own_errors_are_told_apart(real_cupy):
    assert is_out_of_memory(real_cupy.cuda.memory.OutOfMemoryError(1, 2))
    allocation, invalid_value = map(real_cupy.cuda.runtime.CUDARuntimeError, (2, 1))
    assert "cudaErrorMemoryAllocation" in str(allocation)
    assert is_out_of_memory(allocation)
    assert not is_out_of_memory(invalid_value)
    assert not is_out_of_memory(MemoryError())
