from hypothesis import given
from hypothesis import strategies as st

from streamvol.bus.nats.publisher import waves


@given(st.lists(st.sampled_from("abcd")))
def test_waves_keep_each_subjects_order_and_never_hold_one_twice(subjects):
    messages = [(subject, number) for number, subject in enumerate(subjects)]
    groups = list(waves(messages))
    assert all(len(dict(group)) == len(group) for group in groups)
    sent = [message for group in groups for message in group]
    assert sorted(sent, key=lambda message: message[0]) == sorted(messages)


def test_a_wide_wave_is_cut():
    assert [len(wave) for wave in waves((str(n), n) for n in range(2500))] == [1000, 1000, 500]
