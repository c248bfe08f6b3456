"""A TCP link on loopback between a daemon and a test's broker, which can lose one direction."""

import socket
import threading
from contextlib import suppress


class LossyLink:
    """While `loses_replies` is set, nothing that the daemon sends reaches the broker.

    The broker therefore hears no acknowledgement, and sends its messages again after a `cut`.
    """

    def __init__(self, broker):
        self.loses_replies = False
        self._broker_port, self._connections = broker.port, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        scheme = broker.url.partition(":")[0]
        self.url = f"{scheme}://127.0.0.1:{self._listener.getsockname()[1]}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _hang_up(self._listener)
        self.cut()

    def cut(self):
        """End the present connections. Later ones lose nothing."""
        connections, self._connections = self._connections, []
        for connection in connections:
            _hang_up(connection)
        self.loses_replies = False

    def _accept(self):
        with suppress(OSError):
            while True:
                daemon, _ = self._listener.accept()
                broker = socket.create_connection(("127.0.0.1", self._broker_port))
                self._connections += [daemon, broker]
                for ends in ((daemon, broker, True), (broker, daemon, False)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, target, is_reply):
        with suppress(OSError):
            while data := source.recv(65_536):
                if not (is_reply and self.loses_replies):
                    target.sendall(data)
        _hang_up(target)


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)  # Closing alone would not wake its thread.
    connection.close()
