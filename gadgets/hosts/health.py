"""`python -m gadgets.hosts.health [PORT]` exits with 0 if the server on this machine answers.

It imports no library, needs none of the server's slots, and leaves no line in its log.
"""

import socket
import sys

_CLOSE = b"\x04\x00"
_TIMEOUT_S = 10


def is_healthy(port: int) -> bool:
    try:
        with socket.create_connection(("127.0.0.1", port), _TIMEOUT_S) as server, server.makefile("rb") as answer:
            server.sendall(_CLOSE)
            return answer.read(len(_CLOSE)) == _CLOSE
    except OSError:
        return False


if __name__ == "__main__":
    sys.exit(not is_healthy(int(sys.argv[1]) if sys.argv[1:] else 9002))
