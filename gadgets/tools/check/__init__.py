"""Which settings explain one slice of a scan best."""

from gadgets.tools.check.excerpt import take_excerpt
from gadgets.tools.check.report import report
from gadgets.tools.check.search import Findings, search

__all__ = ["Findings", "report", "search", "take_excerpt"]
