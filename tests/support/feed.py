"""A websocket feed that a test speaks through."""

import logging
import threading
from contextlib import suppress

from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from tests.support.waiting import free_port, wait_until

_QUIET = logging.Logger("feed", logging.CRITICAL + 1)


class Feed:
    """It keeps its port across restarts. As a context manager, it runs."""

    def __init__(self):
        self.port = free_port()
        self.url = f"ws://127.0.0.1:{self.port}"
        self.clients = []
        self._server = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self._server = serve(
            self._attend, "127.0.0.1", self.port, compression=None, close_timeout=1, logger=_QUIET
        )
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def stop(self):
        if self._server:
            for client in list(self.clients):
                client.close()
            self._server.shutdown()
            self._server = None

    def send(self, *frames):
        """To the newest client, once there is one."""
        client = wait_until(lambda: self.clients[-1:], "a client of the feed")[0]
        for frame in frames:
            client.send(frame)

    def broadcast(self, frame):
        """To those that are connected now, as a market's feed does."""
        for client in list(self.clients):
            with suppress(ConnectionClosed):
                client.send(frame)

    def _attend(self, client):
        self.clients.append(client)
        try:
            while True:
                client.recv()
        except ConnectionClosed:
            self.clients.remove(client)
