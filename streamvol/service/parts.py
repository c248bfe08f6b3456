"""The pieces of a running daemon that its tasks share."""

from dataclasses import dataclass, field

from streamvol.bus.links.link import Link
from streamvol.service.dashboard.overview import Overview
from streamvol.service.flow.bar_queue import Intake
from streamvol.service.flow.latest import Board
from streamvol.service.flow.outbox import News, Outbox
from streamvol.service.flow.worker import Worker
from streamvol.service.settings.tables import Settings
from streamvol.service.state.durable_engine import Ledger
from streamvol.service.status.counters import Tally
from streamvol.service.status.rejections import Rejections


@dataclass(repr=False)
class Parts:
    settings: Settings
    ledger: Ledger
    worker: Worker
    rejections: Rejections
    links: list[Link]
    outboxes: list[Outbox] = field(default_factory=list)
    intake: Intake = field(default_factory=Intake)
    board: Board = field(default_factory=Board)
    overview: Overview = field(default_factory=Overview)
    tally: Tally = field(default_factory=Tally)
    phase: str = "starting"  # Empty while it is taking live bars.

    @property
    def backlog_is_full(self) -> bool:
        return any(outbox.backlog >= self.settings.limits.backlog for outbox in self.outboxes)

    def publish(self, news: News, live: bool) -> None:
        """Hand on results that are durable."""
        for outbox in self.outboxes:
            outbox.offer(news)
        self.board.post(news.results, live)

    def problems(self, in_detail: bool = True) -> list[str]:
        """Why the daemon is not ready. Empty when it is."""
        found = [self.phase] if self.phase else []
        if trouble := self.worker.disk_trouble:
            found.append(f"the disk refuses writes: {trouble}" if in_detail else "the disk is full")
        if self.backlog_is_full:
            found.append("a sink's backlog is at limits.backlog, so no bars are taken")
        for link in self.links:
            if link.state != "up":
                named = f"{link.name} is {link.state}{link.detail and ': '}{link.detail}"
                found.append(f"{link.role} {named if in_detail else 'is ' + link.state}")
        return found
