"""The kernels' arithmetic and geometry, through the shim and on a GPU where there is one."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfsense_core.encoding.cuda import kernels
from nfsense_core.encoding.cuda.factors import split_factors
from nfsense_core.encoding.cuda.variants import layouts
from nfsense_core.encoding.exact import ExactOperator
from nfsense_core.encoding.problem import Problem
from nfsense_core.errors import InputError
from nfsense_core.resources import Resources
from tests.cuda import shim
from tests.cuda.cases import error, random_problem, true_phasors, variant_errors
from tests.cuda.standin import Card


@pytest.mark.parametrize("variant", ["fused", "stored", "split"])
@pytest.mark.parametrize(
    ("shots", "samples", "voxels", "coils", "terms"),
    [
        (1, 1, 1, 1, 4),
        (1, 128, 64, 16, 16),
        (3, 43, 1091, 5, 16),
        (1, 1029, 130, 17, 20),
        (2, 33, 63, 35, 16),
    ],
)
def test_each_form_matches_the_float64_sum(cupy, variant, shots, samples, voxels, coils, terms):
    problem = random_problem(samples, voxels, coils, terms, shots)
    assert max(variant_errors(variant, problem, height=max(70, samples // 2))) < 3e-6


@pytest.mark.parametrize(
    "case",
    [{"k_max": 0.0}, {}, {"centre_m": 0.25}, {"k0": 5e7}, {"k_max": 2e4, "centre_m": 0.25, "k0": -3e6}],
    ids=["only-b0", "centred", "off-centre", "large-k0", "all-at-once"],
)
def test_phasors_are_as_accurate_as_those_of_the_exact_engine(cupy, case):
    problem = replace(random_problem(150, 200, terms=20, **case), sensitivities=np.eye(200, dtype=np.complex64))
    on_cpu = ExactOperator(problem, Resources(1, 2**30)).forward(np.ones(200))[0]  # a coil for each voxel shows P
    cupy.cuda.Device(0).use()
    found = kernels.phasors(*map(cupy.asarray, split_factors(problem))).get()
    assert np.abs(found - true_phasors(problem)).max() < 1e-5
    assert error(found, true_phasors(problem)) <= error(on_cpu, true_phasors(problem))


@pytest.mark.parametrize("k_max", [1e9, 1e307])
def test_a_phase_beyond_the_kernels_accuracy_is_refused(k_max):
    with pytest.raises(InputError, match="check the units"):
        split_factors(random_problem(k_max=k_max))


@given(k_max=st.floats(0, 1e5), centre_m=st.floats(-1, 1), terms=st.sampled_from([4, 9, 16, 20]), flat=st.booleans())
def test_float32_sums_the_coarse_products_exactly(k_max, centre_m, terms, flat):
    some = random_problem(7, 9, terms=terms, k_max=k_max, centre_m=centre_m)
    positions = some.positions * [1, 1, not flat]  # a slice through isocentre has functions that are zero throughout
    problem = Problem(some.times, some.terms, positions, some.b0_hz, some.sensitivities)
    temporal, spatial = (np.abs(factors[..., 0]) for factors in split_factors(problem))
    assert temporal.dtype == spatial.dtype == np.float32
    assert np.array_equal(temporal @ spatial.T, temporal.astype(float) @ spatial.T.astype(float))


def test_a_long_sum_is_cut_into_short_launches(install, monkeypatch):
    card = install(Card()).cards[0]
    monkeypatch.setattr(kernels, "PATCHES_PER_LAUNCH", 3)
    assert max(variant_errors("fused", random_problem(130, 1030, 17))) < 3e-6
    assert [blocks for _, blocks in card.log[:3]] == [3, 3, 2]


@pytest.mark.parametrize("coils", [1, 16, 64])
def test_no_cublas_call_on_a_volume_exceeds_20_gflop(coils):
    voxels, samples = 10**6, 10**5
    problem = Problem(*(np.broadcast_to(0, shape) for shape in [(1, samples), 0, (voxels, 3), 0, (voxels, coils)]))
    for variant in ("stored", "split"):
        assert 1e9 < 8 * layouts(variant, problem, 10**13)[0].height * voxels * coils < 2e10


@pytest.mark.parametrize("wrong", [np.int32(1), 1, np.zeros((4, 4), np.complex64).T, np.zeros(4, np.complex128)])
def test_the_shim_refuses_arguments_that_a_kernel_would_misread(install, wrong):
    arguments = [np.zeros(17, np.complex64)] * 3 + [np.int64(1)] * 2
    arguments[2 if np.ndim(wrong) else 3] = wrong
    with pytest.raises(TypeError, match="write_phasors takes PPPqq"):
        shim.launch(kernels.source("phase.cu"), "write_phasors", ("-DTERMS=17",), 1, kernels.THREADS, arguments)


_SANITIZED = """
import sys
from tests.cuda.standin import Card, StandIn
cupy = sys.modules["cupy"] = StandIn(Card(), flags=("-fsanitize=address,undefined", "-fno-sanitize-recover=all"))
from nfsense_core.encoding.cuda import kernels
from tests.cuda.cases import error, variant_errors, noise, random_problem

for shape in (1, 1, 1), (131, 67, 17), (3, 1027, 2):
    for variant in "fused", "stored":
        assert max(variant_errors(variant, random_problem(*shape))) < 1e-4
print("clean", flush=True)

cupy.cuda.Device(0).use()  # one row too few, to show that the sanitizer is watching
factors = cupy.zeros((200, 17, 2), "float32")
kernels.fused_sum("fused_forward", factors, factors, cupy.asarray(noise(201, 3)))
"""


def test_the_kernels_are_clean_under_the_address_sanitizer(install):
    asked = [[shim.COMPILER, f"-print-file-name={name}"] for name in ("libasan.so", "libstdc++.so")]
    libraries = [subprocess.check_output(command, text=True).strip() for command in asked]
    if not all(Path(library).is_absolute() for library in libraries):
        pytest.skip("needs libasan")
    environment = os.environ | {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    run = subprocess.run(
        [sys.executable, "-c", _SANITIZED],
        env=environment,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.stdout == "clean\n", run.stderr
    assert "heap-buffer-overflow" in run.stderr
