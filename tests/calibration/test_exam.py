"""What tells one exam from another."""

import hashlib
import json
import re
from dataclasses import asdict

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


def described(subject="", study="", measurement=""):
    """An exam with only these entries to tell whose it is."""
    entries = (
        f"<subjectInformation>{subject}</subjectInformation><studyInformation>{study}</studyInformation>"
        f"<measurementInformation>{measurement}</measurementInformation>"
    )
    return exam_in(with_header(PRESCAN, "<subjectInformation>.*</measurementInformation>", entries))


@pytest.mark.parametrize(
    ("tag", "text", "same", "other", "placeholders"),
    [
        ("patientName", "Doe^Jane^^", "DOE, JANE", "Doe^John", ["xxxx^xxxx", "Anonymous^Anonymous", "***", "N/A"]),
        ("patientBirthdate", "1970-01-01", "19700101", "1970-01-02", ["1900-01-01", "0001-01-01", "xxxx-xx-xx"]),
    ],
)
def test_names_and_birth_dates_count_however_they_are_spelt(tag, text, same, other, placeholders):
    exam, alike, unlike, *nobody = (described(f"<{tag}>{each}</{tag}>") for each in (text, same, other, *placeholders))
    assert (exam.differences(alike), exam.differences(unlike)) == ([], [f"the identity differs ({tag})"])
    assert [each.identity for each in nobody] == [{}] * len(placeholders)
    assert not re.search("(?i)jane|19700101|1970-", repr(exam))


@pytest.mark.parametrize(
    ("study", "differences"),
    [("", 1), ("<studyID>1</studyID>", 1), ("<studyInstanceUID>2.25.7</studyInstanceUID>", 0)],
)
def test_another_day_is_another_exam_unless_one_study_runs_past_midnight(study, differences):
    before, after = (described(study=f"<studyDate>2031-05-0{day}</studyDate>{study}") for day in (1, 2))
    assert before.differences(after) == ["the studyDate differs"] * differences
    assert ("studyDate" in before.identity, "20310501" in repr(before)) == (False, False)


@pytest.mark.parametrize(
    ("first", "second", "differs"),
    [
        ((3.0, 123.2e6), (2.894, 123.3e6), False),
        ((3.0, 63.5e6), (3.0, 63.5e6), False),
        ((3.0, None), (None, 123.2e6), False),
        ((3.0, None), (7.0, None), True),
        ((3.0, None), (None, 297.2e6), True),
        ((3.0, 127.7e6), (3.0, 297.2e6), True),
        ((None, 127.7e6), (7.0, 297.2e6), True),  # the first release stored only the frequency
    ],
)
def test_the_field_strength_counts_by_either_of_its_entries(first, second, differs):
    one, two = (Exam({}, None, None, hertz, tesla) for tesla, hertz in (first, second))
    assert ["field strength" in reason for reason in one.differences(two) + two.differences(one)] == [
        True
    ] * 2 * differs


def test_the_headers_own_table_position_counts():
    entry = "<relativeTablePosition><x>0</x><y>0</y><z>{}</z></relativeTablePosition>"
    here, there = (described(measurement=entry.format(z)) for z in (0, -40))
    assert here.differences(there) == ["the table position differs ((0, 0, 0) and (0, 0, -40))"]
    assert here.differences(described()) == []


@pytest.mark.parametrize(
    ("here", "there", "has_moved"), [(0, 0.3, True), (0.1, 0.11, True), (0.3, 0.3001, False), (-1200, -1200.3, False)]
)
def test_a_table_position_may_be_in_metres(here, there, has_moved):
    first, second = (exam_in(PRESCAN, patient_table_position=(0, 0, z)) for z in (here, there))
    assert bool(first.differences(second)) == has_moved


def test_what_the_first_release_stored_matches_by_the_fields_that_it_holds():
    identity = {"patientID": hashlib.sha256(b"patientID=P7").hexdigest()}
    stored = Exam.from_json({"identity": identity, "patient_position": "HFS", "table_position": [0, 0, 0]})
    own, other = (described(f"<patientName>A^B</patientName><patientID>{each}</patientID>") for each in ("P7", "P8"))
    assert (stored.differences(own), stored.differences(other)) == ([], ["the identity differs (patientID)"])
    assert Exam.from_json(json.loads(json.dumps(asdict(own)))) == own
