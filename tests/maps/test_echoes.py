"""The line through a voxel's phases, against weighted least squares written out."""

import numpy as np
import pytest

from nfsense_core.maps.echoes import fit_field


@pytest.mark.parametrize("times_ms", [(2.0, 3.0, 7.0), (2.0, 3.0, 4.0, 5.0, 9.0)], ids=str)
def test_each_echo_counts_by_its_power(times_ms):
    times_s, rng = np.array(times_ms) * 1e-3, np.random.default_rng(0)
    sizes = np.exp(-np.outer(times_s, [0.0, 100.0, 400.0]))
    phases = 2 * np.pi * np.outer(times_s, [40.0, -90.0, 10.0]) + 0.1 * rng.standard_normal(sizes.shape)
    fit = fit_field((sizes * np.exp(1j * phases))[:, None, None], times_s, np.ones((1, 1, 3), bool))
    odd = [np.arange(len(times_s)) % 2] if len(times_s) > 3 else []
    design = np.column_stack([2 * np.pi * times_s, np.ones(len(times_s)), *odd])
    for voxel, (size, phase) in enumerate(zip(sizes.T, phases.T, strict=True)):
        weighted = size[:, None] * design
        (b0_hz, *_), (squares,), *_ = np.linalg.lstsq(weighted, size * phase)
        error_hz = np.linalg.inv(weighted.T @ weighted)[0, 0] ** 0.5  # for noise of 1
        expected = b0_hz, 1 / error_hz, error_hz * (squares / (len(design) - design.shape[1])) ** 0.5
        found = (values[0, 0, voxel] for values in (fit.b0_hz, fit.precision, fit.residual_hz))
        assert tuple(found) == pytest.approx(expected, rel=1e-4)
