"""Simulated exams, for the demo, the tests and the benchmarks.

They are the tests' independent truth, so no physics here comes from `nfsense_core` unless a caller asks for it.
"""

from gadgets.simulation.exam import Exam
from gadgets.simulation.physics import direct_sum, operator_sum
from gadgets.simulation.protocol import DEMO, Protocol
from gadgets.simulation.stream import Stream
from gadgets.simulation.subject import Head, Subject

__all__ = ["DEMO", "Exam", "Head", "Protocol", "Stream", "Subject", "direct_sum", "operator_sum"]
