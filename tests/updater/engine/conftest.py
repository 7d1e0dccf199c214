import pytest

from tests.support.payloads import ab_phone


@pytest.fixture
def phone(make_phone):
    return ab_phone(make_phone)
