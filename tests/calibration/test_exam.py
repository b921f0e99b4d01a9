"""What tells one exam from another."""

import pytest

from gadgets.calibration import Exam
from gadgets.mrd.header import parse_header
from tests.calibration.prescans import simulated
from tests.support import changed, settings_of, with_header

SIMULATED, PRESCAN = simulated()


def exam_in(stream, **head):
    return Exam.of(parse_header(stream.header), changed(PRESCAN.messages[-1], **head).head, settings_of())


def with_field(stream, tag, text):
    return with_header(stream, f"<{tag}>[^<]*", f"<{tag}>{text}")


def test_a_scan_and_its_prescan_are_one_exam_despite_their_measurement_numbers():
    assert exam_in(PRESCAN).differences(exam_in(SIMULATED.scan())) == []


@pytest.mark.parametrize("tag", ["studyInstanceUID", "studyID", "patientID", "frameOfReferenceUID", "measurementID"])
def test_each_identifier_tells_exams_apart_and_is_never_quoted(tag):
    other = exam_in(with_field(PRESCAN, tag, "7_8_9_1"))
    assert exam_in(PRESCAN).differences(other) == [f"the identity differs ({tag})"]


@pytest.mark.parametrize("text", ["xxxx", "XXXX_XX", "000", "Anonymous", "N/A", ""])
def test_a_placeholder_identifies_nobody(text):
    exam = exam_in(with_field(PRESCAN, "patientID", text))
    assert "patientID" not in exam.identity
    assert exam.differences(exam_in(PRESCAN)) == []


def test_positions_count_and_the_resonance_frequency_does_not():
    exam = exam_in(PRESCAN)
    assert "patient position" in exam.differences(exam_in(with_field(PRESCAN, "patientPosition", "FFS")))[0]
    assert "table position" in exam.differences(exam_in(PRESCAN, patient_table_position=(0, 0, 20)))[0]
    assert exam.differences(exam_in(with_field(PRESCAN, "H1resonanceFrequency_Hz", 123000000))) == []
