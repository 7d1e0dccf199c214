from hypothesis import given
from hypothesis import strategies as st

from recovery.events import Progress
from recovery.progress import InstallBar


def test_verification_takes_the_first_quarter_and_segments_share_the_rest():
    events = []
    bar = InstallBar(events.append)
    bar.verified(0.5)
    bar.verified(1)
    bar.next_segment(0.5, 0)
    bar.fill_segment(0.5)
    bar.next_segment(0.5, 10)
    assert events == [*map(Progress, (0.125, 0.25, 0.25, 0.4375)), Progress(0.625, 1.0, 10)]


@given(st.lists(st.tuples(st.booleans(), st.floats(-3, 3), st.floats(-5, 1e300))))
def test_the_bar_never_goes_back_or_past_its_end(commands):
    events = []
    bar = InstallBar(events.append)
    for is_segment, fraction, seconds in commands:
        bar.next_segment(fraction, seconds) if is_segment else bar.fill_segment(fraction)
    shown = [event.fraction for event in events]
    assert shown == sorted(shown)
    assert all(0 <= event.fraction <= 1 and event.until <= 1 for event in events)
