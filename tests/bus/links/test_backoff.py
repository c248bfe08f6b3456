import pytest

from streamvol.bus.links.backoff import Backoff


@pytest.mark.parametrize(("shortest", "cap"), [(0.2, 10), (1, 30), (4, 60), (100, 200)])
def test_delays_start_at_the_shortest_grow_to_a_cap_and_can_be_reset(shortest, cap):
    backoff = Backoff(shortest)
    delays = [backoff.next_delay() for _ in range(5000)]
    assert shortest <= delays[0] <= 2 * shortest
    assert all(cap / 2 <= delay <= cap for delay in delays[10:])
    assert len(set(delays)) > 4000
    backoff.reset()
    assert backoff.next_delay() <= 2 * shortest
