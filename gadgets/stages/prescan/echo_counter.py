"""Echoes that another counter than `contrast` numbers."""

from dataclasses import replace

from gadgets.mrd.header import Encoding, Header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition
from gadgets.settings import Settings
from gadgets.stages.model.index import declared_count


class EchoCounter:
    """Moves that counter into `contrast`. It is the one with as many values as there are echo times."""

    def __init__(self, header: Header, encoding: Encoding, settings: Settings) -> None:
        self.times = len({time for time in settings.echo_times_ms or header.echo_times_ms if time > 0})
        fitting = [name for name in ("set", "phase", "repetition") if declared_count(encoding, (name,)) == self.times]
        is_open = self.times > 1 and declared_count(encoding, ("contrast",)) == 1 and len(fitting) == 1
        self.name: str = settings.prescan_echo_counter or (fitting[0] if is_open else "contrast")
        self.is_guessed = self.name != "contrast" and not settings.prescan_echo_counter
        self.encoding = encoding
        if self.name != "contrast":
            limits = {key: limit for key, limit in encoding.limits.items() if key not in (self.name, "contrast")}
            if self.name in encoding.limits:
                limits["contrast"] = encoding.limits[self.name]
            self.encoding = replace(encoding, limits=limits)

    def renumbered(self, line: Acquisition) -> Acquisition:
        if self.name == "contrast":
            return line
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(line.head)
        head.idx.contrast = getattr(head.idx, self.name)
        setattr(head.idx, self.name, 0)
        return replace(line, head=head)
