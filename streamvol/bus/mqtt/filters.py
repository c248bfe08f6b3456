"""Telling the topics that we want from those that a kept session still brings."""

from collections.abc import Iterable
from functools import lru_cache
from itertools import product

from paho.mqtt.matcher import MQTTMatcher

_MOST_LEVELS = 6  # The filters that fit a topic double with each level.


class Filters:
    def __init__(self, filters: Iterable[str]) -> None:
        self._matcher = MQTTMatcher()  # type: ignore[no-untyped-call]
        for each in filters:
            for spelling in (each, each.replace(".", "/")):  # RabbitMQ makes a dot a slash.
                self._matcher[spelling] = True
        self.match = lru_cache(maxsize=16_384)(self._match)

    def _match(self, topic: str) -> bool:
        return any(self._matcher.iter_match(topic))  # type: ignore[no-untyped-call]


def filters_that_fit(topic: str) -> list[str]:
    """MQTT cannot list a session's subscriptions, but one of these must have brought the topic."""
    levels, found = topic.split("/"), [topic]
    for depth in range(min(len(levels), _MOST_LEVELS) + 1):
        for start in product(*((level, "+") for level in levels[:depth])):
            found.append("/".join([*start, "#"]))
            if depth == len(levels):
                found.append("/".join(start))
    return list(dict.fromkeys(found))
