import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamvol.bus.nats.partitions import choose_partitions, listed
from streamvol.common.errors import InputError


@pytest.mark.parametrize(
    ("choice", "expected"),
    [("all", [0, 1, 2, 3, 4, 5]), ("3", [3]), ("4-5, 0,4", [0, 4, 5]), ("1/4", [1, 5])],
)
def test_partitions_are_chosen_by_list_or_by_share(choice, expected):
    assert choose_partitions(choice, 6) == expected


@pytest.mark.parametrize("choice", ["", "a", "3-1", "1,,2", "-1", "4/4", "0/0", "6", "6/7", "²"])
def test_a_choice_that_names_no_real_partition_is_refused(choice):
    with pytest.raises(InputError, match="partition"):
        choose_partitions(choice, 6)


@given(st.integers(1, 20), st.integers(20, 100))
def test_the_shares_cover_every_partition_once(daemons, count):
    shares = [choose_partitions(f"{number}/{daemons}", count) for number in range(daemons)]
    assert sorted(partition for share in shares for partition in share) == list(range(count))


@given(st.sets(st.integers(0, 30), min_size=1))
def test_a_list_in_a_message_can_be_used_as_a_setting(numbers):
    assert choose_partitions(listed(numbers)) == sorted(numbers)
