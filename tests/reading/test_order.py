"""EPI lines and navigators that are stored in another order than usual."""

from functools import cache

import numpy as np
import pytest

from gadgets.mrd.messages import Flag
from gadgets.simulation import Stream
from gadgets.stages.reading.order import as_acquired
from gadgets.stages.reading.pieces import LateReadoutError
from tests.reading.scans import CELL, LINES, RIGHT, SPACING, N, acquisition, described, error, image_of, signal, stream
from tests.reading.test_no_traj import EXAM, product_epi
from tests.support import changed, read_images

SHOTS = {
    "two": [range(0, N, 2), range(1, N, 2)],
    "four": [range(first, N, 4) for first in (0, 2, 1, 3)],
    "centre out": [range(N // 2, N), range(N // 2 - 1, -1, -1)],
    "up and down": [range(0, N, 2), range(N - 1, 0, -2)],
}


@cache
def acquired(shots, flyback=False):
    lines = []
    for shot, train in enumerate(SHOTS[shots]):
        for place, line in enumerate(train):
            backwards = place % 2 and not flyback
            k = np.column_stack([(np.arange(2 * N) / 2 - N // 2)[:: (-1) ** backwards], np.full(2 * N, line - N // 2)])
            data = signal(EXAM, k * CELL, place * 8e-4 + np.arange(2 * N) * 1e-5)
            stamp = 1000 + 40 * shot + int(place * 8e-4 / 2.5e-3)
            made = acquisition(EXAM, data, k, 10, Flag.REVERSE * backwards, stamp, kspace_encode_step_1=line)
            lines.append(changed(made, scan_counter=len(lines) + 1, idx={"segment": shot}))
    return lines


def in_line_order(shots, kept, flyback=False, etl=True):
    """Of time stamps, scan counters and segments, only `kept` still tells."""
    lines = sorted(acquired(shots, flyback), key=lambda line: line.head.idx.kspace_encode_step_1)
    header = stream(EXAM, lines, "epi", LINES, described(etl=len(SHOTS[shots][0])) * etl, SPACING).header
    lines = [changed(line) for line in lines]
    for number, line in enumerate(lines):
        line.head.acquisition_time_stamp *= kept == "stamps"
        line.head.idx.segment *= kept == "segments"
        line.head.scan_counter = line.head.scan_counter if kept == "counters" else number
    return Stream(header, lines)


@pytest.mark.parametrize(
    ("shots", "kept", "flyback"),
    [(shots, kept, False) for shots in ("two", "four", "centre out") for kept in ("stamps", "counters")]
    + [("up and down", "stamps", False)]
    + [("two", "nothing", False), ("four", "nothing", False), ("four", "segments", True), ("two", "stamps", True)],
)
def test_shots_that_are_stored_in_line_order(shots, kept, flyback, caplog):
    assert error(EXAM, image_of(EXAM, in_line_order(shots, kept, flyback))) < RIGHT
    assert "another order" not in "".join(each.message for each in caplog.records if each.levelname == "WARNING")


def test_an_order_that_stays_unknown_names_the_setting_that_settles_it(caplog):
    scan = in_line_order("four", "segments", flyback=True, etl=False)
    image_of(EXAM, scan)
    assert "Set echo_train_length" in caplog.text
    assert error(EXAM, image_of(EXAM, scan, echo_train_length=N // 4)) < RIGHT


@pytest.mark.parametrize("clock", [lambda stamp: (stamp - 1002) % 34560000, lambda stamp: stamp % 40])
def test_stamps_that_pass_midnight_or_restart_change_no_order(clock):
    lines = [changed(a, acquisition_time_stamp=clock(a.head.acquisition_time_stamp)) for a in acquired("two", True)]
    assert as_acquired(lines, None) == (lines, "")


def test_navigators_that_follow_their_lines(nfsense, tmp_path):
    scan = product_epi(delay_s=4e-6, phase_rad=0.5)
    late = Stream(scan.header, scan.messages[3:] + scan.messages[:3])
    with pytest.raises(LateReadoutError, match="wait_for_close=true"):
        image_of(EXAM, late)
    assert error(EXAM, image_of(EXAM, late, wait_for_close=True)) < RIGHT
    assert error(EXAM, image_of(EXAM, late, navigators=False)) > 3 * RIGHT
    maps = EXAM.write_maps(tmp_path / "maps.npz")
    for name, each in (("early", scan), ("late", late)):
        nfsense("recon", each.write(tmp_path / f"{name}.h5"), "--maps", maps, "-o", tmp_path / f"{name}_out.h5")
    early, after = (read_images(tmp_path / f"{name}_out.h5")[0] for name in ("early", "late"))
    np.testing.assert_allclose(after.data, early.data, atol=1e-4 * early.data.max())
