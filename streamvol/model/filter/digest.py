"""A digest of the tuned constants, so that stored state notices when they are tuned again."""

import zlib
from collections.abc import Iterator, Mapping

from streamvol.model.filter.members import Member, Reading
from streamvol.model.filter.tuned import TUNED, TUNED_READINGS

# Release 0.2 stored another checksum for the same constants.
_AS_STORED = {1628393089: 2797998932}


def digest_of(members: Mapping[str, tuple[Member, ...]], readings: Mapping[str, Reading]) -> int:
    """Digest the values alone, so that no rename changes it."""
    values = list(_numbers((*members.values(), *readings.values())))
    digest = zlib.crc32(repr(values).encode())
    return _AS_STORED.get(digest, digest)


def _numbers(value: object) -> Iterator[float]:
    if isinstance(value, tuple):
        for each in value:
            yield from _numbers(each)
    elif isinstance(value, int | float):
        yield float(value)


TUNED_DIGEST = digest_of(TUNED, TUNED_READINGS)
