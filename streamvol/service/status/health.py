"""Whether the daemon is ready, and if not, why."""

from collections.abc import Callable, Sequence

from streamvol.bus.links.link import Link


class Health:
    def __init__(
        self,
        links: Callable[[], Sequence[Link]],
        disk_trouble: Callable[[], str],
        backlog_is_full: Callable[[], bool],
    ) -> None:
        self._links, self.disk_trouble = links, disk_trouble
        self._backlog_is_full = backlog_is_full
        self.phase = "starting"  # Empty while it is taking live bars.

    @property
    def links(self) -> Sequence[Link]:
        return self._links()

    @property
    def is_starting(self) -> bool:
        return self.phase not in ("", "stopping")

    def problems(self, in_detail: bool = True) -> list[str]:
        """Empty when the daemon is ready."""
        found = [self.phase] if self.phase else []
        if trouble := self.disk_trouble():
            found.append(f"the disk refuses writes: {trouble}" if in_detail else "the disk is full")
        if self._backlog_is_full():
            found.append("a sink's backlog is at limits.backlog, so no bars are taken")
        for link in self.links:
            if link.state != "up":
                named = f"{link.name} is {link.state}{link.detail and ': '}{link.detail}"
                found.append(f"{link.role} {named if in_detail else 'is ' + link.state}")
        return found
