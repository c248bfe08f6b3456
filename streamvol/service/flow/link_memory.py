"""What the links need from earlier runs."""

from streamvol.bus.links.memory import Memory
from streamvol.service.status.rejections import Rejections
from streamvol.store.journal import Journal

LINKS_NOTE = "links"


def recall_links(journal: Journal, rejections: Rejections) -> Memory:
    """Call it before the folder is given an identity: one that has only that is release 0.1's."""
    if (stored := journal.note(LINKS_NOTE)) is not None:
        return Memory.of(stored)
    if journal.note("identity") is None:
        return Memory()
    return Memory(earlier_names=sorted({each.source for each in rejections.kept()}))
