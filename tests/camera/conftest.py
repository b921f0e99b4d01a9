import pytest

from gadgets.hosts.replay import open_scan
from gadgets.simulation import Stream
from tests.support import settings_of, stream_bytes


@pytest.fixture
def merged(tmp_path):
    """A scan's stream as `--camera` makes it."""

    def merge(scan, camera, **settings):
        (tmp_path / "scan.mrd").write_bytes(stream_bytes(scan))
        with open_scan(tmp_path / "scan.mrd", camera, settings_of(**settings)) as raw:
            return Stream(raw.header.raw, list(raw.messages))

    return merge
