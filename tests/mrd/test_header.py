import re

import pytest

from gadgets.mrd.header import parse_header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.xml import as_utf8
from nfsense_core import InputError
from tests.support import calibrated, difference, exam_of, images_of, with_header

TEXT = exam_of(matrix=(32, 24), vendor="Siemens Gerät", slices=3).lazy_scan().header.decode()
SAVED = {
    "as it is": TEXT.encode(),
    "with a NUL": TEXT.encode() + b"\0",
    "with a byte-order mark": TEXT.encode("utf-8-sig"),
    "in UTF-16": TEXT.encode("utf-16"),
    "in Latin-1": TEXT.encode("latin-1"),
    "with a stray byte": TEXT.encode().replace(b"<protocolName>", b"<protocolName>\xe9"),
    "after blank lines": b"\r\n " + TEXT.replace("><", ">\r\n<").encode(),
    "with no namespace": TEXT.replace(' xmlns="http://www.ismrm.org/ISMRMRD"', "").encode(),
    "with foreign elements": TEXT.replace("</encoding>", "<multiBand><x>a</x></multiBand></encoding>").encode(),
    "with decimal sizes": TEXT.replace("<x>32</x>", "<x> 31.9996 </x>").encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_header_reads_the_same_however_it_is_saved(how):
    header = parse_header(SAVED[how])
    (encoding,) = header.encodings
    assert (header.vendor, header.vendor_phase_sign, header.patient_position) == ("Siemens Gerät", 1, "HFS")
    assert (encoding.recon.matrix, encoding.recon.fov_mm) == ((32, 24, 1), (216, 216, 4))
    assert encoding.limits["slice"].count == 3


@pytest.mark.parametrize("how", ["with a NUL", "in UTF-16", "in Latin-1"])
def test_the_header_that_is_written_back_suits_the_strict_parser(how):
    header = ismrmrd.xsd.CreateFromDocument(as_utf8(SAVED[how]))
    assert header.acquisitionSystemInformation.systemVendor == "Siemens Gerät"


@pytest.mark.parametrize(
    ("names", "labels"), [(("A", "B"), ("A", "B")), (("Head", "Head"), ("Head 7", "Head 3")), (("", ""), ("7", "3"))]
)
def test_coils_whose_names_repeat_are_told_apart_by_number(names, labels):
    entry = "<coilLabel><coilNumber>{}</coilNumber><coilName>{}</coilName></coilLabel>"
    entries = "".join(map(entry.format, (7, 3), names))
    assert parse_header(re.sub("(?s)<coilLabel>.*</coilLabel>", entries, TEXT).encode()).coil_labels == labels


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: "", "not an <ismrmrdHeader>"),
        (lambda: TEXT[:500], "as XML"),
        (lambda: "<ismrmrdHeader/>", "no <encoding>"),
        (lambda: TEXT.replace("<x>32</x>", "<x>32.5</x>"), "not a whole number"),
        (lambda: TEXT.replace("<x>32</x>", "<x>nan</x>"), "not a number"),
        (lambda: TEXT.replace("<x>32</x>", "<x>-32</x>"), "no positive matrixSize"),
        (lambda: TEXT.replace("<x>32</x>", "<x>60000</x>"), "above the limit of 4,096"),
        (lambda: TEXT.replace("<receiverChannels>6", "<receiverChannels>60000"), "above the limit of 1,024"),
        (lambda: "<a>" * 1000, "nesting"),
        (lambda: TEXT + " " * 2**24, "size of the header"),
        (lambda: '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
    ],
)
def test_a_header_that_makes_no_sense_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_header(text().encode())


def test_a_refusal_names_a_remedy_for_a_converters_user():
    with pytest.raises(InputError, match=r"encodedSpace size x is '32\.5'.*style sheet"):
        parse_header(TEXT.replace("<x>32</x>", "<x>32.5</x>").encode())


@pytest.mark.parametrize(
    ("pattern", "setting"),
    [
        ("<TR>", ""),
        ("<TE>", "echo_times_ms"),
        ("<systemFieldStrength_T>", "field_strength_t"),
        ("<H1resonanceFrequency_Hz>", "field_strength_t"),
        ("<receiverChannels>", ""),
        ("<slice>.*?<maximum>", ""),
        ("<kspace_encoding_step_1>.*?<center>", ""),
        ("<reconSpace>.*?<x>", "matrix"),
        ("<reconSpace>.*?<fieldOfView_mm>.*?<z>", "fov_mm"),
    ],
)
def test_a_value_that_the_node_can_do_without_stops_nothing(pattern, setting):
    exam = exam_of(matrix=16, coils=4, readout_ms=4.0)
    scan = with_header(exam.scan(), f"({pattern})[^<]*", r"\1n/a")
    (warning,) = parse_header(scan.header).unreadable
    assert f"set {setting}." in warning or not setting
    assert difference(images_of(exam, scan, iterations=2), images_of(exam, iterations=2)) < 1e-5


def test_an_unreadable_value_that_is_needed_is_refused_with_its_setting():
    exam = exam_of(matrix=16, coils=4, readout_ms=4.0)
    with pytest.raises(InputError, match="echo_times_ms"):
        calibrated(with_header(exam.prescan(), r"<TE>2\.5", "<TE>2,5"))
    scan = with_header(exam.scan(), r"(<fieldOfView_mm>\s*<x>)[^<]*", r"\1n/a")
    with pytest.raises(InputError, match="fov_mm"):
        images_of(exam, scan)
    assert difference(images_of(exam, scan, fov_mm=216, iterations=2), images_of(exam, iterations=2)) < 1e-5
