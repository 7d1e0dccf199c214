"""`ota keygen`, `ota sign` and `ota verify`."""

import json
import os
import pty
import select
import shutil
import subprocess

import pytest

from keys.generate import generate_key
from tests.support.commands import SEARCH_PATH, environment, needs, run
from tests.support.signing import flip, plain_zip


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, in_scratch):
    monkeypatch.delenv("OTA_KEY_PASSWORD", raising=False)
    (tmp_path / "in.zip").write_bytes(plain_zip())
    return tmp_path


def ota(line, **options):
    return run("ota", *line.split(), **options)


def test_keygen_sign_verify(folder):
    made = json.loads(ota("keygen key --subject /O=Acme/CN=Release --json").stdout)["key"]
    assert (made["subject"], made["algorithm"]) == ("O=Acme, CN=Release", "RSA-2048")
    assert "already exists" in ota("keygen key", status=1).text
    ota("sign in.zip --key key -o in.zip")
    assert made["fingerprint"] in ota("verify in.zip --key key.x509.pem").text

    generate_key("other", algorithm="ec")
    report = json.loads(ota("verify in.zip --json --key other.x509.pem key").stdout)
    assert (report["verified"], report["signer"], len(report["trusted"])) == (True, made, 2)
    report = json.loads(ota("verify in.zip --json --key other", status=1).stdout)
    assert (report["verified"], report["reason"], report["signer"]) == (False, "untrusted", made)

    (folder / "bad.zip").write_bytes(flip((folder / "in.zip").read_bytes(), 40))
    assert "changed after it was signed" in ota("verify bad.zip --key key", status=1).text


def test_a_failed_signing_leaves_the_output_as_it_was(folder):
    generate_key("key", algorithm="ec")
    (folder / "out.zip").write_text("old")
    (folder / "page.zip").write_text("<!DOCTYPE html>")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert "web page" in ota("sign page.zip -k key -o out.zip", status=1).text
    for output in "key.pk8", "page.zip --password-file page.zip":
        assert "part of the key" in ota(f"sign in.zip -k key -o {output}", status=2).text
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_signing_warns_of_a_zip_that_will_not_install(folder):
    generate_key("key", algorithm="ec")
    (folder / "in.zip").write_bytes(plain_zip({"rom/payload.bin": b""}))
    assert b"inside the folder rom/" in ota("sign in.zip -k key -o out.zip").stderr


def test_a_password_from_a_file_or_the_environment(folder):
    (folder / "password").write_bytes("two words\r\n".encode("utf-16"))
    assert "no terminal" in ota("keygen key --encrypt", status=1).text
    ota("keygen key --algorithm ec --password-file password")
    sign = "sign in.zip -k key -o out.zip"
    assert "--password-file" in ota(sign, status=1).text
    assert "wrong password" in ota(sign, status=1, env={"OTA_KEY_PASSWORD": "x"}).text
    ota(sign, env={"OTA_KEY_PASSWORD": "two words"})


def test_a_password_is_asked_for_on_a_terminal(folder):
    generate_key("key", algorithm="ec", password="sesame")
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        ["ota", "sign", "in.zip", "-k", "key", "-o", "out.zip"],
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        env=environment(),
        start_new_session=True,
    ) as child:
        try:
            shown = read_until(ours, b"Password for key: ")
            os.write(ours, b"sesame\n")
            shown += read_until(ours, b"signed by")
            assert child.wait(60) == 0
        finally:
            child.kill()
            os.close(ours)
            os.close(theirs)
    assert b"sesame" not in shown


def read_until(fd, text):
    shown = b""
    while text not in shown:
        assert select.select([fd], [], [], 60)[0], shown
        shown += os.read(fd, 4096)
    return shown


@needs("java", "signapk")
def test_packages_signed_by_signapk():
    generate_key("key")
    signapk = "java", "-jar", shutil.which("signapk", path=SEARCH_PATH)
    run(*signapk, "-w", "key.x509.pem", "key.pk8", "in.zip", "whole.zip")
    run(*signapk, "--min-sdk-version", "9", "key.x509.pem", "key.pk8", "in.zip", "jar.zip")
    ota("verify whole.zip --key key")
    assert "only a JAR or APK signature" in ota("verify jar.zip --key key", status=1).text
    # RSA is deterministic, so over the same bytes our signature must be signapk's.
    ota("sign whole.zip -k key -o again.zip")
    with open("whole.zip", "rb") as theirs, open("again.zip", "rb") as ours:
        assert ours.read()[-262:-6] == theirs.read()[-262:-6]
