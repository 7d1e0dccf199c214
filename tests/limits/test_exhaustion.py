"""Running out of memory or stack, wherever it happens, is a clear error and never a boot loop."""

import pytest
from click.testing import CliRunner

from otatools.cli.main import edify
from tests.support.devices import BY_NAME
from tests.support.payloads import Payload, ab_phone, apply, boot_control, full, noise

pytestmark = pytest.mark.parametrize(
    ("error", "words"), [(MemoryError, "out of memory"), (RecursionError, "out of stack")]
)


@pytest.fixture
def exhaust(monkeypatch, error):
    def fail(*_arguments, **_options):
        raise error

    return lambda target: monkeypatch.setattr(target, fail)


def test_in_a_command(exhaust, words):
    exhaust("otatools.cli.edify_eval.parse")
    result = CliRunner().invoke(edify, ["eval", "-e", "a"])
    assert (result.exit_code, words in result.output) == (1, True)


def test_in_the_updater(phone, exhaust, words):
    exhaust("updater.interpreter.parse")
    result = phone.run_script("a")
    assert (result.status, words in result.explanation) == (7, True)


@pytest.mark.parametrize("target", ["recovery.install.Archive", "recovery.boot.install_from_path"])
def test_in_recovery(phone, exhaust, words, target):
    exhaust(target)
    outcome = phone.install(phone.package("a"))
    assert (outcome.success, words in outcome.detail) == (False, True)
    assert not any(phone.read(f"{BY_NAME}misc")[:2048])


def test_in_the_engine(make_phone, release_key, exhaust, words):
    exhaust("updater.engine.update.finish_and_verify")
    phone = ab_phone(make_phone)
    result = apply(phone, Payload(release_key, full("boot", noise(1))))
    assert (result.success, words in result.message) == (False, True)
    assert boot_control(phone).active == "a"
