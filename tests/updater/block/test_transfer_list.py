from contextlib import suppress

import pytest
from hypothesis import given, settings

from tests.support.block_otas import incremental, noise
from tests.support.patch_inputs import damaged
from updater.block.transfer_list import parse_transfer_list
from updater.errors import PackageError

HASH = "a" * 40
VALID = incremental(noise(40)).text.encode()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("copy 2,0,1", "unexpected command"),
        ("abort", "Aborting as instructed"),
        ("new", "ends before its target"),
        ("zero 2,3,1", "empty or negative"),
        ("move 2,0,1 1 2,1,2", "not a SHA-1"),
        (f"move {HASH} 2,0,2 1 2,3,4", "moves 1 blocks to 2"),
        (f"move {HASH} 2,0,2 2 2,3,4", "2 places for 1 blocks"),
        (f"move {HASH} 2,0,2 2 2,3,5 2,1,3", "do not make up its 2 source blocks"),
        (f"move {HASH} 2,0,2 2 2,3,6 4,0,2,1,2", "do not make up its 2 source blocks"),
        (f"move {HASH} 2,0,1 1 - {HASH}:2,0,1", "never made"),
        (f"bsdiff -1 5 {HASH} {HASH} 2,0,1 1 2,1,2", "patch offset"),
        (f"stash {HASH} 2,0,2000000000", "the limit is 2 GiB"),
        ("compute_hash_tree 4,0,1,2,3 2,5,6 sha256 aa bb", "one run"),
    ],
)
def test_a_malformed_command_is_named_by_its_line(line, cause):
    with pytest.raises(PackageError, match=f"line 6, .*{cause}"):
        parse_transfer_list(f"4\n1\n0\n0\nzero 2,0,1\n{line}\n".encode())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "unexpected version"),
        (b"5\n1\n0\n0\n", r"version \[5\]"),
        (b"4\n1", "too few lines"),
        (b"4\r\n1\r\n0\r\n0\r\n", "CRLF"),
        (b"\xef\xbb\xbf4\n1\n0\n0\n", "BOM"),
    ],
)
def test_a_malformed_header_is_refused(text, cause):
    with pytest.raises(PackageError, match=cause):
        parse_transfer_list(text)


def test_version_2_reuses_stash_ids():
    lines = ["stash 0 2,0,1", "move 2,5,6 1 - 0:2,0,1", "stash 0 2,1,2", "move 2,6,7 1 - 0:2,0,1"]
    plan = parse_transfer_list("\n".join(["2", "2", "1", "1", *lines]).encode())
    assert [str(transfer.origin) for transfer in plan.transfers] == ["2,0,1", "2,1,2"]


@settings(max_examples=300)
@given(damaged(VALID))
def test_damage_gives_our_own_error(data):
    with suppress(PackageError):
        assert len(parse_transfer_list(data).commands) <= data.count(b"\n")
