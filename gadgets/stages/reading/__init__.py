"""How a stream is read: which acquisitions share an excitation, when each sample was taken, and where k comes from.

Converters' words and counters prove nothing, so `Reader` weighs them against the data. Every host and tool asks it.
"""

from gadgets.stages.reading.reader import Reader, Reading
from gadgets.stages.reading.readouts import Readout

__all__ = ["Reader", "Reading", "Readout"]
