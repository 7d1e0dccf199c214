from hypothesis import given
from hypothesis import strategies as st

from updater.pipe import MAX_LINE, LineSplitter, Message, Verb, parse_message


@given(st.lists(st.binary(min_size=1, max_size=12)))
def test_lines_do_not_depend_on_how_the_bytes_arrive(chunks):
    def lines(pieces):
        splitter = LineSplitter()
        return [line for piece in [*filter(None, pieces), b""] for line in splitter.feed(piece)]

    assert lines(chunks) == lines([b"".join(chunks)])


def test_an_endless_line_is_cut_and_the_next_is_whole():
    splitter = LineSplitter()
    assert [splitter.feed(b"x" * MAX_LINE) for _ in range(5)] == [[]] * 5
    assert splitter.feed(b"x\nnext\n") == ["x" * MAX_LINE, "next"]


def test_messages():
    assert parse_message("ui_print   indented\r") == Message(Verb.UI_PRINT, "  indented")
    assert parse_message("nonsense 1") is None
    assert parse_message("progress 0.5 -1").numbers(2) == [0.5, -1]
    assert [parse_message(f"progress {bad}").numbers(2) for bad in ("nan 0", "1", "a b")] == [
        None
    ] * 3
