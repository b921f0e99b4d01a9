from dataclasses import replace

import pytest

from gadgets.mrd.header import parse_header
from gadgets.stages.route.map_sources import channel_order
from nfsense_core.errors import InputError
from tests.support import calibration_of, exam_of


def test_reordered_labels_that_do_not_number_the_channels_are_refused():
    exam = exam_of()
    header = parse_header(exam.lazy_scan().header)
    calibration = replace(calibration_of(exam), coil_labels=("A", "B", "C"))
    assert channel_order(calibration, replace(header, coil_labels=("A", "B", "C"))) == list(range(6))
    with pytest.raises(InputError, match="cannot be matched"):
        channel_order(calibration, replace(header, coil_labels=("B", "A", "C")))
