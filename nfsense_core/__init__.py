"""Non-Fourier SENSE on arrays in SI units. The names below are public; every submodule is internal."""

from nfsense_core.encoding import encoding_operator
from nfsense_core.errors import InputError

__all__ = ["InputError", "encoding_operator"]
