"""Small packages that ask for gigabytes, through the real commands, with 1 GiB of memory."""

import zipfile

import pytest

from tests.support.block_otas import emmc, noise, sha1, stored
from tests.support.devices import BY_NAME, MOUNT_SYSTEM, sign, write_zip
from tests.support.oversized import boastful_bsdiff, bomb, capped, claiming_entries
from updater.base.sizes import MIB
from updater.block.ranges import MAX_RUNS
from updater.block.transfer_list import MAX_LINES, MAX_WORDS
from updater.package.layout import UPDATER_SCRIPT
from updater.package.metadata import METADATA_ENTRY
from updater.package.zip_directory import MAX_ENTRIES
from updater.pipe import MAX_LINE

BLOB = 'package_extract_file("bomb")'
UPDATE = (
    f'assert(block_image_update("{BY_NAME}system", package_extract_file("system.transfer.list"), '
    '"system.new.dat", "system.patch.dat"))'
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "package.zip"


def install(phone, package, **options):
    """What an install says. It must leave no request behind, or the device would loop."""
    said = capped("recovery", "install", "-d", phone.folder, sign(package, phone.key), **options)
    assert not any(phone.read(f"{BY_NAME}misc")[:2048])
    return said


def extract(package):
    return capped("ota", "extract", package, "-o", package.with_name("out"))


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (f"sha1_check({BLOB})", "too large for a blob"),
        (f'assert(package_extract_file("bomb", "{BY_NAME}boot"))', "does not fit in partition"),
        (MOUNT_SYSTEM + 'package_extract_file("bomb", "/system/a")', "No space left"),
    ],
    ids=["blob", "partition", "volume"],
)
def test_an_entry_that_expands_to_gigabytes(phone, path, script, cause):
    assert cause in install(phone, bomb(path, script, 4000))


def test_an_entry_that_expands_past_what_it_declares(phone, path):
    package = bomb(path, 'assert(package_extract_file("bomb", "/tmp/a"))', 4000, declared=MIB)
    assert "expands past its declared" in install(phone, package)


@pytest.mark.parametrize("name", [UPDATER_SCRIPT, METADATA_ENTRY])
@pytest.mark.parametrize("command", ["edify check", "ota inspect"])
def test_text_that_expands_to_gigabytes(path, name, command):
    package = bomb(path, None if name == UPDATER_SCRIPT else "a", 4000, name=name)
    assert "limit" in capped(*command.split(), package)


def test_blobs_count_together(phone, path):
    script = f'apply_patch("/a", "-", a, 1{f", a, {BLOB}" * 50})'
    said = install(phone, bomb(path, script, 257))
    assert "the limit is 512 MiB for all the values held at once" in said


def test_blobs_that_are_done_with_do_not_count(phone, monkeypatch):
    monkeypatch.setattr("edify.operators.MAX_HELD_SIZE", 3000)
    test, entries = f"sha1_check({BLOB}, {sha1(bytes(1000))})", {"bomb": bytes(1000)}
    script = f"{test};" * 9 + " && ".join([test] * 9) + f"; assert({', '.join([test] * 9)})"
    assert phone.run_script(script, entries).status == 0
    held = phone.run_script(f"concat({'a' * 1001}, concat({'a' * 2000}))")
    assert "held at once" in held.explanation


def test_running_out_of_memory_is_an_error_like_any_other(phone, path):
    said = install(phone, bomb(path, f"sha1_check({BLOB})", 500), memory=300 * MIB)
    assert "package_extract_file(): out of memory" in said


@pytest.mark.parametrize("command", ["edify check", "ota inspect", "ota sign"])
def test_too_many_entries(path, release_key, command):
    options = ["--key", release_key, "-o", path.with_name("out")] * (command == "ota sign")
    package = claiming_entries(path, MAX_ENTRIES + 1)
    assert "too many entries" in capped(*command.split(), package, *options)


def test_zips_that_read_two_ways(path):
    whole = write_zip(path, "a", {"one.img": b"1", "two.img": b"2"}).read_bytes()
    for count, cause in (1, "disagree on its name"), (2, "duplicate entry"):
        path.write_bytes(whole.replace(b"two.img", b"one.img", count))
        assert zipfile.is_zipfile(path)
        assert cause in capped("edify", "run", path)


def test_a_tiny_patch_that_declares_a_huge_file(phone, path):
    phone.write(f"{BY_NAME}boot", old := noise(1))
    script = f'assert(patch_partition("{emmc("boot", b"new")}", "{emmc("boot", old)}", {BLOB}))'
    package = write_zip(path, script, {"bomb": boastful_bsdiff(600 * MIB)})
    assert "but at most 536870912 may be made" in install(phone, package)
    assert phone.read(f"{BY_NAME}boot").startswith(old)


def test_a_tiny_patch_that_declares_more_than_its_blocks(phone, path):
    patch = boastful_bsdiff(2**40)
    text = f"2\n1\n0\n0\nbsdiff 0 {len(patch)} 2,0,1 1 2,0,1\n"
    entries = {
        "system.transfer.list": text,
        "system.new.dat": "",
        stored("system.patch.dat"): patch,
    }
    assert f"{2**40} bytes" in install(phone, write_zip(path, UPDATE, entries))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("zero 9999999998,0,1", "announces 9999999998 numbers"),
        ("zero 2,0,2147483647", "8796093018112"),
        ("zero 2" + ",0,1" * (MAX_RUNS + 1), "limit of 1000000 runs"),
        ("zero 2,0,1" + " ab" * MAX_WORDS, "words and numbers"),
        ("\n" * MAX_LINES, "1000000 lines"),
    ],
    ids=["count", "reach", "runs", "words", "lines"],
)
def test_a_transfer_list_with_huge_counts(path, command, cause):
    text = f"4\n{10**18}\n{10**18}\n{10**18}\n{command}\n"
    entries = {"system.transfer.list": text, "system.new.dat": "", "system.patch.dat": ""}
    assert cause in extract(write_zip(path, UPDATE, entries))


def test_a_long_line_on_the_pipe_is_cut_and_forges_no_command(phone, path):
    package = write_zip(path, f'ui_print("{"x" * MIB} retry_update")')
    said = install(phone, package, status=0)
    assert MAX_LINE // 2 < max(map(len, said.splitlines())) <= MAX_LINE
