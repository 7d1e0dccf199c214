import pytest


@pytest.fixture
def device(phone):
    with phone.open() as opened:
        yield opened
