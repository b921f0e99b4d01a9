"""Which settings explain one slice of a scan best."""

from gadgets.tools.check.report import report
from gadgets.tools.check.search import Findings, search
from gadgets.tools.check.trial_slice import take_trial_slice

__all__ = ["Findings", "report", "search", "take_trial_slice"]
