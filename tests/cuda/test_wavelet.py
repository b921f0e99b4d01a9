"""The wavelet and the noise maps on the stand-in."""

import pytest

from nfsense_core import reconstruct
from tests.cuda.standin import Card
from tests.solve.cases import error, undersampled

WAVELET = {"regularizer": "wavelet", "iterations": 6}


def test_the_wavelet_stays_on_the_card_and_gives_the_image_of_the_cpu(install):
    card, inputs, transfers = install(Card()).cards[0], undersampled(8).inputs(), []
    result = reconstruct(**inputs | {"engine": "cuda"}, **WAVELET, callback=lambda _: transfers.append(card.transfers))
    assert result.engine == "cuda"
    assert error(result.image, reconstruct(**inputs, **WAVELET).image) < 1e-3
    assert len(set(transfers[2:])) == 1
    assert card.used == 0


@pytest.mark.parametrize("options", [{"iterations": 2}, WAVELET | {"iterations": 2}], ids=str)
def test_the_noise_maps_equal_those_of_the_cpu(cupy, monkeypatch, options):
    monkeypatch.setattr("nfsense_core.solve.replicas._REPLICAS", 3)
    inputs = undersampled(8).inputs() | options | {"output_noise": True, "noise_variance": 1.0}
    result = reconstruct(**inputs | {"engine": "cuda"})
    assert result.engine == "cuda"
    assert error(result.noise, reconstruct(**inputs).noise) < 1e-3
