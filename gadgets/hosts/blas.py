"""Idle BLAS threads spin, and would take cores from the engines, which bring their own."""

from threadpoolctl import threadpool_limits

from gadgets.settings import Settings


def blas_limits(settings: Settings) -> threadpool_limits:
    """A context in which only the reference engine, which has no threads of its own, gets BLAS threads."""
    return threadpool_limits(settings.resources.threads if settings.engine == "reference" else 1)
