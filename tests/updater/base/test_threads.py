"""Work that runs beside the caller."""

import threading

import pytest

from updater.base.threads import in_background


def test_progress_and_the_result_reach_the_caller():
    heard = threading.Event()

    def work(progress):
        progress(0.5)
        return heard.wait(30)

    with in_background(work) as result:
        assert result(lambda fraction: fraction == 0.5 and heard.set())


def test_the_callers_error_wins_and_ends_the_work():
    reports = []

    def work(progress):
        while len(reports) < 3000 and not threading.Event().wait(0.01):
            reports.append(progress(0))

    with pytest.raises(KeyError), in_background(work):
        raise KeyError
    assert len(reports) < 3000
