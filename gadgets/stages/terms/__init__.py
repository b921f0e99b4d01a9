"""Readouts in, samples with their field terms out, from whichever source the header describes."""

from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.gather.recordings import field_entry
from gadgets.stages.terms.denoising import Denoising
from gadgets.stages.terms.eddy_currents import ECC_WAVEFORM, Compensated
from gadgets.stages.terms.plain import UnitJudge
from gadgets.stages.terms.predicted import Predicted, measured_beside_response
from gadgets.stages.terms.source import TermSource
from gadgets.stages.terms.traj import TrajSource
from gadgets.stages.terms.waveforms import WaveformSource


def term_source(header: Header, settings: Settings, judge: UnitJudge | None = None) -> TermSource:
    entry = None if settings.takes_traj else field_entry(header)
    source: TermSource
    if entry is None:
        traj = TrajSource(header, settings, judge)
        source = Predicted(traj, header, settings) if settings.predicts else traj
    elif settings.girf:
        raise measured_beside_response(f"{entry.name} waveforms", ", or set traj_layout=plain to do without them")
    else:
        source = WaveformSource(entry, header, settings, judge)
    source = Denoising(source) if settings.denoise_terms and not settings.girf else source
    compensation = next((entry for entry in header.waveforms if entry.name == ECC_WAVEFORM), None)
    return source if compensation is None or settings.k0 == "off" else Compensated(source, compensation)
