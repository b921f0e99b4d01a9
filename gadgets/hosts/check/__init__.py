"""Which settings explain one slice of a scan best."""

from gadgets.hosts.check.excerpt import take_excerpt
from gadgets.hosts.check.report import report
from gadgets.hosts.check.search import Findings, search

__all__ = ["Findings", "report", "search", "take_excerpt"]
