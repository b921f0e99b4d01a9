"""The `ismrmrd` package, imported without its change to the process's warning filters."""

import warnings

with warnings.catch_warnings():
    import ismrmrd
    import ismrmrd.hdf5

__all__ = ["ismrmrd"]
