"""The R2* map, on images that are made here."""

import numpy as np
import pytest

from nfsense_core import Grid, calibrate
from nfsense_core.maps.r2star import MOST_R2STAR

GRID = Grid((1, 48, 48), (4e-3, 4e-3, 4e-3))
Y, X = np.mgrid[-1:1:48j, -1:1:48j]
DISC, SPOT = np.hypot(X, Y) < 0.8, np.hypot(X - 0.3, Y) < 0.2
TRUTH = np.where(SPOT, 80.0, 30 + 10 * Y)
TIMES_S = np.array([3, 5.5, 8, 10.5, 13, 15.5]) * 1e-3


def r2star_of(rates=TRUTH, times_s=TIMES_S, noise=0.002, coils=4, factors=1.0):
    """`factors` multiply the echoes (echo, phase, read)."""
    echoes = DISC * np.exp(times_s[:, None, None] * (2j * np.pi * 40 * X - rates)) * factors
    angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils
    images = echoes[:, None] / (2.5 * np.exp(1j * angles) - X - 1j * Y) * 2.5 / coils**0.5
    images += noise * np.random.default_rng(0).standard_normal((*images.shape, 2)).view(complex)[..., 0]
    found = calibrate(1e-7 * images[:, :, None], times_s, GRID, threads=1).r2star
    return found if found is None else found[0]


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("options", [{}, {"coils": 1}, {"times_s": np.array([9e-3, 2e-3, 3e-3])}])
def test_a_clean_prescan_gives_the_rates_and_their_edges(options):
    found = r2star_of(**options)
    assert found.dtype == np.float32
    assert rms((found - TRUTH)[DISC]) < 0.6
    assert 15 < found[~DISC].min() < found[~DISC].max() < 45  # the tissue's values go on


def test_noise_is_smoothed_away_but_the_spot_is_not():
    found = r2star_of(noise=0.07)  # each voxel's own fit errs by 9/s
    assert rms((found - TRUTH)[DISC & ~SPOT]) < 3
    assert 60 < np.median(found[SPOT]) < 85  # near the noise it errs towards the rate around it


def test_a_gain_of_the_odd_echoes_is_no_decay():
    assert rms((r2star_of(factors=np.tile([1, 0.85], 3)[:, None, None]) - TRUTH)[DISC]) < 0.6


def test_voxels_whose_echoes_beat_take_the_rate_around_them():
    fatty = (abs(X + 0.4) < 0.03) & DISC
    beat = abs(0.6 + 0.4 * np.exp(2j * np.pi * 140 * (TIMES_S - TIMES_S[0])))[:, None, None]  # a plain fit: 30/s off
    assert abs(r2star_of(factors=np.where(fatty, beat, 1)) - TRUTH)[fatty].max() < 5


def test_the_map_is_bounded():
    found = r2star_of(np.where(SPOT, 300.0, -10.0))
    assert (found.min(), found.max()) == (0, MOST_R2STAR)


@pytest.mark.parametrize("times_ms", [[4], [4, 12], [4, 5, 6]])
def test_too_few_or_too_close_echoes_give_none(times_ms):
    assert r2star_of(times_s=np.array(times_ms) * 1e-3) is None
