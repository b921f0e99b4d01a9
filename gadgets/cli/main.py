"""The entry point. It loads the libraries only once Ctrl-C is taken care of."""

import signal
import sys
from collections.abc import Sequence

from gadgets.cli.interrupts import exit_in_order_on_signals, interrupts_deferred


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        exit_in_order_on_signals()
        with interrupts_deferred():
            from gadgets.cli.commands import run
        return run(arguments)
    except KeyboardInterrupt:
        print("Error: Interrupted.", file=sys.stderr)
        return 128 + signal.SIGINT
