"""Non-Fourier SENSE on arrays in SI units. The names below are public; every submodule is internal."""

from nfsense_core.arrays import reconstruct
from nfsense_core.encoding import encoding_operator
from nfsense_core.errors import InputError
from nfsense_core.fields.denoising import denoise_terms
from nfsense_core.grid import Grid
from nfsense_core.maps import Maps, calibrate

__all__ = ["Grid", "InputError", "Maps", "calibrate", "denoise_terms", "encoding_operator", "reconstruct"]
