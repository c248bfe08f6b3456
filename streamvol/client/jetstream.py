"""Results from the streams of a NATS server."""

from collections.abc import Callable
from urllib.parse import unquote

from nats.js import api
from nats.js.errors import APIError, NotFoundError

from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.nats.connection import connected, outage
from streamvol.bus.nats.follower import Follower
from streamvol.bus.nats.layout import RESULT_STREAM, RISK_STREAM
from streamvol.bus.nats.subjects import RESULTS, RISK, token
from streamvol.client.inbox import Inbox
from streamvol.client.target import Target

# Each costs the server a consumer. Past this we take all, and the receiver filters in any case.
_MOST_FILTERS = 100


class JetStreamReader:
    def __init__(self, target: Target, inbox: Inbox) -> None:
        self._target, self._inbox = target, inbox
        self._stream, root = (
            (RISK_STREAM, RISK) if target.books else (RESULT_STREAM, f"{RESULTS}.*")
        )
        self._subjects = [f"{root}.*"]
        if 0 < len(target.names) <= _MOST_FILTERS:
            self._subjects = [f"{root}.{token(name)}" for name in target.names]

    async def read(self, subscribed: Callable[[], None]) -> None:
        """Fill the inbox for as long as one connection lasts."""
        endpoint, inbox = self._target.endpoint, self._inbox
        async with connected(endpoint, own_inbox=True) as client:
            follower = Follower(client, self._stream, endpoint.keepalive)
            try:
                for subject in self._subjects:
                    await follower.follow(subject, api.DeliverPolicy.LAST_PER_SUBJECT)
            except NotFoundError:
                raise OutageError(f"there is no stream {self._stream} yet") from None
            except APIError as error:  # As from a server that is starting, so it may pass.
                raise OutageError(str(outage(error))) from None
            subscribed()
            while True:
                await inbox.has_room.wait()
                if message := await follower.next():
                    inbox.put(
                        message.data
                        or self._target.key_in(map(unquote, message.subject.split(".")))
                    )
