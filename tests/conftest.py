import itertools
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from keys.generate import generate_key
from tests.support.devices import Phone

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The tests' servers are on loopback, and no request of theirs may go to the machine's proxy.
for variable in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[variable]

# A shell's `&` and nohup have these ignored, and the commands that tests interrupt would be too.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)


@pytest.fixture(scope="session")
def release_key(tmp_path_factory):
    """The name of the key pair that every Phone trusts."""
    name = tmp_path_factory.mktemp("keys") / "release"
    generate_key(name)
    return name


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def make_phone(tmp_path, release_key):
    numbers = itertools.count()
    return lambda *args, **spec: Phone(
        tmp_path / f"phone{next(numbers)}", release_key, *args, **spec
    )


@pytest.fixture
def phone(make_phone):
    return make_phone()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Where every system tool is meant to be installed, a skip would hide a missing one."""
    report = yield
    if report.skipped and os.environ.get("RECOVERY_TESTS_MUST_RUN"):
        report.outcome, report.longrepr = "failed", f"would skip: {report.longrepr}"
    return report
