import pytest

from streamvol.bus.mqtt.packets import (
    DUP,
    MalformedPacketError,
    PacketReader,
    publish_packet,
    read_puback,
    read_publish,
)


def test_a_publish_has_the_bytes_that_the_standard_gives():
    assert publish_packet("a/é", b"xy", 258, True, True) == b"\x33\x0b\0\4a/\xc3\xa9\1\2\0xy"
    assert publish_packet("a", b"", 0, False, False) == b"\x30\3\0\1a"
    for length, written in {127: b"\x7f", 128: b"\x80\1", 2_097_152: b"\x80\x80\x80\1"}.items():
        packet = publish_packet("a", bytes(length - 3), 0, False, False)
        assert packet.startswith(b"\x30" + written + b"\0\1a")


@pytest.mark.parametrize("is_v5", [True, False])
@pytest.mark.parametrize("piece", [1, 2, 3, 7, 130, 100_000])
def test_messages_are_read_wherever_the_stream_is_cut(is_v5, piece):
    payloads = [b"x" * size for size in (0, 1, 121, 122, 123, 16_400, 5)]
    stream = b"".join(publish_packet("t", p, n, False, is_v5) for n, p in enumerate(payloads))
    stream += b"\xd0\0"  # A PINGRESP has no body, and must not wait for more.
    reader = PacketReader()
    *read, last = (
        packet
        for start in range(0, len(stream), piece)
        for packet in reader.feed(stream[start : start + piece])
    )
    assert last == (0xD0, b"")
    assert [read_publish(*packet, is_v5) for packet in read] == [
        (payload, "t", bytes([0x40, 2, 0, n]) if n else b"", False)
        for n, payload in enumerate(payloads)
    ]


def test_properties_are_skipped_and_a_bad_topic_does_not_lose_its_message():
    properties = b"\x83\1" + b"\3\0\x80" + b"c" * 128
    assert read_publish(0x3A, b"\0\1\xff\0\7" + properties + b"bar", True) == (
        b"bar",
        "",
        b"\x40\2\0\7",
        DUP,
    )


def test_qos_2_is_answered_with_a_pubrec():
    assert read_publish(0x34, b"\0\1t\0\7bar", False) == (b"bar", "t", b"\x50\2\0\7", False)


def test_a_puback_may_leave_out_its_reason():
    assert [read_puback(body) for body in (b"\1\2", b"\1\2\x87\0")] == [(258, 0), (258, 0x87)]


@pytest.mark.parametrize(
    "read",
    [
        lambda: PacketReader().feed(b"\x30\x80\x80\x80\x80\1"),
        lambda: read_publish(0x30, b"\0", False),
        lambda: read_publish(0x30, b"\0\5t", False),
        lambda: read_publish(0x32, b"\0\1t\0", False),
        lambda: read_publish(0x36, b"\0\1t\0\1", False),
        lambda: read_publish(0x30, b"\0\1t\5x", True),
        lambda: read_puback(b"\1"),
    ],
)
def test_a_malformed_packet_is_refused(read):
    with pytest.raises(MalformedPacketError):
        read()
