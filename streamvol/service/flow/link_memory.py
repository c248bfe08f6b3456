"""What the links need from earlier runs."""

import asyncio
from collections.abc import Sequence

from streamvol.bus.links.link import Outgoing, Retainer
from streamvol.bus.links.memory import Memory
from streamvol.service.flow.outbox import Outbox
from streamvol.service.state.journal import Journal
from streamvol.service.status.rejections import Rejections

LINKS_NOTE = "links"

_POLL_SECONDS = 0.1


def recall_links(journal: Journal, rejections: Rejections) -> Memory:
    """Call it before the folder is given an identity: one that has only that is release 0.1's."""
    if (stored := journal.note(LINKS_NOTE)) is not None:
        return Memory.of(stored)
    if journal.note("identity") is None:
        return Memory()
    return Memory(earlier_names=sorted({each.source for each in rejections.kept()}))


async def hand_over_latest(outbox: Outbox, latest: Sequence[Outgoing], position: int) -> None:
    """Give a sink each series' result as of a position, once it has published all before that."""
    if isinstance(outbox.sink, Retainer):
        while outbox.cursor < position:
            await asyncio.sleep(_POLL_SECONDS)
        outbox.sink.recall(latest)
