"""Decay in the kernels and in their self-check."""

from dataclasses import replace

import numpy as np
import pytest

from nfsense_core import InputError
from nfsense_core.encoding import cuda
from nfsense_core.encoding.cuda import variants
from nfsense_core.encoding.cuda.factors import split_factors
from nfsense_core.encoding.decay import Decay
from nfsense_core.resources import Resources
from tests.cuda.cases import random_problem, variant_errors
from tests.cuda.standin import Card

STEADY = random_problem(samples=70, voxels=140)
DECAYING = replace(STEADY, decay=Decay(np.linspace(0, 150, 140), 0.0, 0.0))


@pytest.mark.parametrize("variant", variants.VARIANTS)
def test_each_variant_matches_the_float64_sum(cupy, variant):
    assert max(variant_errors(variant, DECAYING)) < 3e-6


def test_the_kernels_with_decay_have_a_check_of_their_own(install, monkeypatch):
    def too_fast(problem):
        return split_factors(replace(problem, decay=problem.decay and Decay(1.001 * problem.decay.r2star, 0.0, 0.0)))

    install(Card())
    monkeypatch.setattr(variants, "split_factors", too_fast)
    assert cuda.cuda_operator(STEADY, Resources(1, 10**8))
    with pytest.raises(InputError, match="failed its self-check"):
        cuda.cuda_operator(DECAYING, Resources(1, 10**8))
