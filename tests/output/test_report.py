import base64
import io
import logging
import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import pytest
from PIL import Image

from gadgets.calibration import save_calibration
from gadgets.mrd.header import parse_header
from gadgets.output.report import open_report
from gadgets.output.report.encoding import EncodingView
from gadgets.output.report.record import Messages, Sample
from gadgets.output.report.views import Cut
from gadgets.stages.chain import run_chain
from gadgets.stages.model.context import Context, Observer
from nfsense_core.grid import Grid
from tests.output.cases import contents_of
from tests.support import (
    OBLIQUE,
    calibration_of,
    changed,
    exam_of,
    read_images,
    settings_of,
    with_header,
    with_readouts,
)

REPORT = ("-o", "out.h5", "--report", "report.html")
MAPS = ["prescan", "masks", "b0", "decay", "sensitivities"]
SOLVING = ["field-terms", "k-space-filter", "convergence"]
MARKUP = '<script>x</script>"><b id=$\\q{$'


class Page(HTMLParser):
    def __init__(self, path="report.html"):
        super().__init__()
        self.source, self.elements, self.text = Path(path).read_text("utf-8"), [], ""
        self.feed(self.source)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data + " "

    @property
    def sections(self):
        return [attributes["id"] for tag, attributes in self.elements if tag == "section"]

    def pictures(self, opening):
        sources = [each["src"] for tag, each in self.elements if tag == "img" and each["alt"].startswith(opening)]
        return [
            np.asarray(Image.open(io.BytesIO(base64.b64decode(src.split(",")[1]))).convert("RGB")) for src in sources
        ]


def solved_of(exam):
    watcher, found = Observer(), []
    watcher.solved = found.append
    context, scan = Context(maps=calibration_of(exam), observer=watcher), exam.scan()
    list(run_chain(parse_header(scan.header), scan.messages, settings_of(), context))
    return found[0]


def test_the_page_is_complete_self_contained_and_shows_the_true_images(recon):
    exam = exam_of(**OBLIQUE, slices=3, thickness_mm=9.0, interleaved=True, matrix=(32, 29))
    assert recon(exam, *REPORT).status == 0
    page = Page()
    assert page.sections == ["images", *MAPS, *SOLVING, "timings", "settings"]
    addresses = [each[name] for _, each in page.elements for name in ("src", "href") if name in each]
    assert all(address.startswith(("data:image/png;", "#")) for address in addresses)
    assert not re.search(r"<script|<link|url\(|@import", page.source)
    by_position = [read_images("out.h5")[index].data[0, 0] for index in (0, 2, 1)]
    shown = np.array(page.pictures("Magnitude of slice"))[..., 0]
    gain = np.median(shown[shown > 100] / np.array(by_position)[shown > 100])
    assert np.abs(shown - np.minimum(255, gain * np.array(by_position))).max() < 3
    assert len(page.pictures("Phase of H")) == 6


def test_the_page_shows_the_noise_the_temporal_snr_the_floor_and_the_prescan(recon):
    exam = exam_of(matrix=20, prescan_matrix=24, coils=4, readout_ms=4.0, snr=10.0, repetitions=4, reuse_signal=True)
    assert recon(exam, *REPORT, output_noise=True, iterations=8).status == 0
    page = Page()
    assert page.sections[:6] == ["images", "time-series", "temporal-snr", "noise", "g-factor", "prescan"]
    series = np.array([image.data[0, 0] for image in read_images("out.h5")])
    noise, gfactor = (read_images("out.h5", number)[0].data[0, 0] for number in (6, 7))
    maps, inside = (series.mean(axis=0) / series.std(axis=0, ddof=1), noise, gfactor), noise > 0
    medians = [float(text) for text in re.findall(r"masks shown is (\S+)\. ", page.text)]
    assert medians == pytest.approx([np.median(values[inside]) for values in maps], rel=0.01)
    residual, floor = (float(re.search(rf"{name} (0\.\d+)", page.text)[1]) for name in ("Residual", "Noise floor"))
    assert floor == pytest.approx(residual, rel=0.1)
    (prescan,) = page.pictures("Prescan of slice")
    assert np.corrcoef(prescan[..., 0].ravel(), series.mean(axis=0).ravel())[0, 1] > 0.9


def test_older_maps_have_no_prescan_and_without_noise_scans_the_floor_is_a_bound(nfsense, tmp_path):
    exam = exam_of(matrix=16, coils=4, readout_ms=3.0, noise_scans="neither")
    calibration = calibration_of(exam)
    stacks = tuple(replace(stack, magnitude=None) for stack in calibration.stacks)
    for name, content in (("old", replace(calibration, stacks=stacks)), ("new", calibration)):
        save_calibration(content, tmp_path / name)
        outputs = ("-o", tmp_path / "out.h5", "--report", tmp_path / "report.html")
        assert (
            nfsense("recon", exam.scan().write(tmp_path / "scan.h5"), "--maps", tmp_path / name, *outputs).status == 0
        )
        page = Page(tmp_path / "report.html")
        assert ("prescan" in page.sections) == (name == "new")
        assert "Noise floor at most" in page.text


def test_header_text_stays_text_and_the_patient_stays_out(recon):
    exam = exam_of(coil_labels=(MARKUP, "ü\u202e", *"CDEF"), study="Doe")
    subject = (
        "<patientName>Doe^Jane</patientName><patientBirthdate>1961-02-03</patientBirthdate><patientID>Doe</patientID>"
    )
    scan = with_header(exam.scan(), "<patientID>.*</patientID>", subject)
    scan = with_header(scan, "Siemens", lambda _: "Siemens" + escape(MARKUP))
    assert recon(exam, "-o", "Doe.nii", *REPORT[2:], scan=scan, name="Doe_Jane.h5").status == 0
    page = Page()
    assert page.text.count(MARKUP) == 2
    assert not [each for tag, each in page.elements if tag == "script" or (tag == "b" and "id" in each)]
    words = re.sub(r"base64,[^\"]*", "", page.source)
    assert [word for word in ("Doe", "Jane", "1961", "2.25.", "\u202e") if word in words] == []


def test_failures_and_warnings_come_first(recon):
    exam = exam_of(slices=2, repetitions=2, reuse_signal=True, noise_scans="neither")
    scan = with_readouts(exam.scan(), lambda a: a if a.head.idx.slice else changed(a, data=a.data * np.nan))
    assert recon(exam, "-q", "-o", "Doe.nii", *REPORT[2:], scan=scan, kspace_filter=False, max_order=1).status == 1
    page = Page()
    assert page.sections[:4] == ["failed-images", "warnings", "images", "time-series"]
    expected = ["2 of 4 images failed", "slice 0; slice 0, repetition 1", "not finite", "not whitened", "filter is off"]
    expected += ["2 image(s) of [file] are missing", "left out: second order, third order, concomitant"]
    assert [text for text in expected if text not in page.text] == []


def test_a_volume_is_shown_from_three_sides(nfsense, folder):
    exam = exam_of(trajectory="stack", slices=4, matrix=16, readout_ms=4.0)
    exam.scan().write("scan.h5")
    assert nfsense("recon", "scan.h5", "--maps", exam.write_maps("maps.npz"), *REPORT, "--set=iterations=2").status == 0
    page = Page()
    sides = ("axial", "coronal", "sagittal")
    assert [len(page.pictures(f"Magnitude of volume 0, {side}")) for side in sides] == [4, 1, 1]
    assert "after any whitening" in page.text


def test_calibrate_shows_its_maps(nfsense, folder):
    exam = exam_of(**OBLIQUE)
    exam.prescan().write("prescan.h5")
    assert nfsense("calibrate", "prescan.h5", "-o", "maps", *REPORT[2:]).status == 0
    page = Page()
    assert page.sections == [*MAPS, "timings", "settings"]
    (colours,), inside = page.pictures("B0"), exam.inside()[0]
    red_over_blue = colours[..., 0].astype(int) - colours[..., 2]
    assert np.corrcoef(red_over_blue[inside], exam.true_maps().b0_hz[0][inside])[0, 1] > 0.8


@pytest.mark.parametrize(
    ("output", "report", "message"),
    [
        ("out.h5", "nowhere/report.html", "Cannot write nowhere/report.html"),
        ("out.h5", "folder.html", "is a folder"),
        ("out.h5", "out.json", "End its name in .html"),
        ("out.h5", "data.html", "also an input"),
        ("same.htm", "./same.htm", "are both"),
    ],
)
@pytest.mark.parametrize("command", ["recon", "calibrate"])
def test_a_bad_report_path_is_refused_before_the_work(nfsense, folder, command, output, report, message):
    (folder / "folder.html").mkdir()
    exam_of().scan(with_calibration=True).write("data.html")
    before = contents_of(folder)
    result = nfsense(command, "data.html", "-o", output, "--report", report)
    assert result.status == 1
    assert message in result.err
    assert result.err.count("\n") == 1
    assert contents_of(folder) == before


def test_a_long_series_with_many_coils_and_warnings_stays_small(folder):
    solved = solved_of(exam_of())
    task, head = solved.task, solved.index.head
    task = replace(task, maps=replace(task.maps, sensitivities=np.tile(task.maps.sensitivities, (20, 1, 1, 1))))
    with open_report(Path("report.html"), Observer(), settings_of(), [], Path("out.h5")) as record:
        for head.idx.repetition in range(20):
            for head.idx.slice in range(100):
                record.solved(replace(solved, task=task))
            for number in range(10):
                logging.getLogger("gadgets").warning("Trouble %d, %d.", head.idx.repetition, number)
    page = Page()
    assert (len(page.pictures("Magnitude of slice")), len(page.pictures("Phase of"))) == (25, 32)
    expected = ["2,000 in 20 repetitions", "25 of 100 planes", "first 32 of 120", "200 warnings", "160 more"]
    assert [text for text in expected if text not in page.text] == []
    assert len(page.source) < 1.5e6


def test_images_with_no_object_still_get_a_page(folder):
    solved = solved_of(exam_of())
    maps, result = solved.task.maps, solved.reconstruction
    task = replace(solved.task, maps=replace(maps, mask=np.zeros_like(maps.mask)))
    empty = replace(result, image=0 * result.image, iterations=0, residuals=(1.0,))
    with open_report(Path("report.html"), Observer(), settings_of(), [], Path("out.h5")) as record:
        record.solved(replace(solved, task=task, reconstruction=empty))
    assert "The masks are empty" in Page().text


def test_the_plotted_terms_and_filter_are_the_played_ones():
    exam = exam_of(camera_noise_mrad=0, **OBLIQUE)
    view = EncodingView.of(solved_of(exam).task, settings_of())
    played = exam.played_terms()
    assert (np.abs(view.terms - played).max(axis=0) <= 0.01 * np.abs(played).max(axis=0)).all()
    assert view.passed.mean() == pytest.approx(np.pi / 4, abs=0.06)
    assert np.hypot(*view.points[:, 1:].T).max() == pytest.approx(16, abs=0.7)


@pytest.mark.parametrize("order", [(2, 1, 0), (2, 0, 1), (0, 2, 1), (1, 0, 2)])
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, -1), (1, -1, -1)])
def test_planes_are_turned_as_radiologists_read_them(order, signs):
    grid = Grid((3, 4, 5), (0.01, 0.02, 0.03), (0.1, -0.2, 0.3), np.eye(3)[list(order)] * np.array(signs)[:, None])
    ways = {"axial": ("A", "L", 1, 1, 0), "coronal": ("S", "L", -1, 2, 0), "sagittal": ("S", "P", -1, 2, 1)}
    for axis in range(3):
        cut = Cut(grid, axis, 0)
        top, right, sign, down, across = ways[cut.orientation]
        lps = cut.take(np.moveaxis(grid.positions_m(), -1, 0))
        assert (cut.top, cut.right) == (top, right)
        assert (sign * np.diff(lps[down], axis=0) > 0).all()
        assert (np.diff(lps[across], axis=1) > 0).all()
        assert cut.height_mm == pytest.approx(lps[3 - down - across, 0, 0] * 1e3)


def test_messages_lose_the_names_of_files_and_nothing_else():
    messages = Messages([Path("maps"), Path(), Path("Doe"), Path("Doe/3 (Jane).kspha")])
    with messages.collecting():
        logging.getLogger("nfsense_core").warning("See %s, at %d%%.", Path("/home/Roe/x"), 5)
    assert list(messages.warnings) == ["See [file], at 5%."]
    assert messages.without_paths("Doe/3 (Jane).kspha: Does not fit the maps .") == "[file]: Does not fit the maps ."


def test_a_sample_is_even_and_bounded():
    sample = Sample(8)
    for number in range(100):
        sample.offer(lambda number=number: number)
    assert sample.items == [0, 16, 32, 48, 64, 80, 96]


def test_the_commands_start_without_the_libraries_of_other_outputs():
    code = (
        "import sys, gadgets.cli.recon, gadgets.cli.calibrate; print({'matplotlib', 'nibabel', 'PIL'} & {*sys.modules})"
    )
    root = Path(__file__).parents[2]
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root).stdout == "set()\n"
