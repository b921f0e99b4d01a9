"""The instruction sets that the compiled kernels can use here."""

from nfsense_core.encoding import _native


def instruction_sets() -> tuple[str, ...]:
    """Those of "avx512", "avx2" and "baseline" that this machine runs, fastest first."""
    return tuple(_native.instruction_sets())


def instruction_set() -> str:
    """The one that the engines use."""
    return instruction_sets()[0]
