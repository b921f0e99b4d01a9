"""The instruction sets that the compiled kernels can use here."""

from nfsense_core.encoding import _native

# What the kernels take for an operation on a vector. It is fixed, so that a choice of engine never depends on timing.
VECTOR_SECONDS = 3.8e-10


def instruction_sets() -> tuple[str, ...]:
    """Those of "avx512", "avx2" and "baseline" that this machine runs, fastest first."""
    return tuple(_native.instruction_sets())


def instruction_set() -> str:
    """The one that the engines use."""
    return instruction_sets()[0]
