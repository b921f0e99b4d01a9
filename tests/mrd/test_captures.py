"""Bytes recorded from Gadgetron's client and server, python-ismrmrd-server's client and ismrmrd_hdf5_to_stream."""

import numpy as np
import pytest

from gadgets.hosts.online.request import json_parameters
from gadgets.mrd.files import open_raw
from gadgets.mrd.messages import Acquisition
from gadgets.mrd.wire import CLOSE, Id, Text, encode, read_items
from gadgets.settings.config import config_properties, is_inner_config

ORDERS = {
    "client_config_name.bin": "13WAAAWA",
    "client_config_text.bin": "23WAAAWA",
    "pyclient_config_name_json.bin": "135WWAAAA",
    "gadgetron_to_external.bin": "23WAAAWA",
    "hdf5_to_stream.bin": "3WAAWAA",
    "client_info_query.bin": "6",
}


def items_of(shared, name):
    with (shared / "captures" / name).open("rb") as file:
        return list(read_items(file))


@pytest.mark.parametrize("name", ORDERS)
def test_the_messages_and_their_order(shared, name):
    items = items_of(shared, name)
    assert "".join(str(item.id) if isinstance(item, Text) else type(item).__name__[0] for item in items) == ORDERS[name]
    if not name.startswith("pyclient"):  # whose texts end in a NUL
        assert b"".join(map(encode, items)) + CLOSE == (shared / "captures" / name).read_bytes()


@pytest.mark.parametrize("name", [*list(ORDERS)[:-1], "tiny.h5"])
def test_the_header_and_the_samples(shared, name):
    with open_raw(shared / "captures" / name) as file:
        header, messages = file.header, list(file.messages)
    assert (header.encodings[0].recon.matrix, header.patient_position) == ((8, 6, 1), "HFS")
    assert header.parameters.number("precise") == pytest.approx(1.23456789012345e-4, rel=1e-8)
    acquisitions = [message for message in messages if isinstance(message, Acquisition)]
    waveforms = [message for message in messages if not isinstance(message, Acquisition)]
    assert (len(acquisitions), [waveform.head.scan_counter for waveform in waveforms]) == (4, [0, 2])
    for number, acquisition in enumerate(acquisitions):
        assert (acquisition.data == 100 * number + np.arange(16) + 1j * np.arange(2)[:, None]).all()
        assert (acquisition.traj == np.column_stack([np.arange(16) / 32, np.full(16, number / 8)])).all()
        assert (acquisition.head.acquisition_time_stamp, acquisition.head.sample_time_us) == (1000 + 10 * number, 2.5)
    for number, waveform in enumerate(waveforms):
        assert (waveform.data.view("<f4") == number + 0.25 * np.arange(3)[:, None] - 0.5 * np.arange(10)).all()
        assert (waveform.head.waveform_id, waveform.head.time_stamp) == (1024, 995 + 25 * number)


def test_the_configs_the_parameters_and_the_query(shared):
    name, text, python, inner, _, query = (items_of(shared, name) for name in ORDERS)
    assert (name[0].text, python[0].text) == ("name.xml", "name")
    assert config_properties(text[0].raw) == config_properties(inner[0].raw) == {"iterations": "10"}
    assert (is_inner_config(text[0].raw), is_inner_config(inner[0].raw)) == (False, True)
    assert json_parameters(python[2]) == {"iterations": "10"}
    assert (query[0].id, query[0].text) == (Id.QUERY, "gadgetron::info")
