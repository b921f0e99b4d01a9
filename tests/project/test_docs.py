"""The manual agrees with the product."""

import re
from pathlib import Path

import numpy as np
import pytest

from gadgets.mrd.messages import Waveform
from gadgets.settings import Settings
from gadgets.settings.declaration import declarations
from gadgets.simulation import Stream
from scripts import settings_page
from tests.support import GOOD, OBLIQUE, exam_of, read_images, with_header

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def names_from_the_example_in(page):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec(code, names)
    return names


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_settings_page_is_current():
    assert settings_page.PAGE.read_text(encoding="utf-8") == settings_page.page(), "run scripts/settings_page.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_settings_exist(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"
    assert set(re.findall(r"--set ([a-z0-9_]+)=", text)) <= set(declarations(Settings))


def test_the_index_leads_to_every_page():
    index = ROOT / "docs" / "README.md"
    linked = {index.parent / target for target in re.findall(r"\]\(([^)#]*)", index.read_text(encoding="utf-8"))}
    assert set(PAGES) - linked == {ROOT / "README.md", index}


def test_the_api_example_gives_the_disc():
    names = names_from_the_example_in("api.md")
    expected = names["disc"] * np.linalg.norm(names["coils"], axis=0)
    assert np.linalg.norm(abs(names["result"].image) - expected) / np.linalg.norm(expected) < 0.03


def test_the_waveform_example_makes_a_file_that_reconstructs(nfsense, tmp_path):
    exam = exam_of(**OBLIQUE, shots=2)
    scan = with_header(exam.scan(), "<waveformInformation>.*</waveformInformation>", "")
    path = Stream(scan.header, [m for m in scan.messages if not isinstance(m, Waveform)]).write(tmp_path / "scan.h5")
    recordings = {m.head.scan_counter: m.data.view(np.float32).T for m in scan.messages if isinstance(m, Waveform)}
    add_field_terms = names_from_the_example_in("inputs.md")["add_field_terms"]
    add_field_terms(str(path), recordings, -exam.protocol.camera_lead_us, exam.protocol.camera_dwell_us)

    maps = exam.write_maps(tmp_path / "maps.npz")
    assert nfsense("recon", path, "--maps", maps, "-o", tmp_path / "out.h5").status == 0
    assert exam.nrmse(read_images(tmp_path / "out.h5")[0]) < GOOD
