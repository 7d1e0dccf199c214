"""The hash tree and the FEC, against cryptsetup's."""

import hashlib
import random
import re

import pytest

from tests.support.commands import needs, run
from tests.support.verity_images import BLOCK, SALT, parity_of
from updater.base.sizes import GIB, MIB
from updater.errors import PatchError
from updater.patch.fec import Fec
from updater.patch.hash_tree import HashTree, reader


def noise(size):
    return random.Random(size).randbytes(size)


@needs("veritysetup")
@pytest.mark.parametrize(
    ("blocks", "block_size", "algorithm", "roots"),
    [
        (2, 4096, "sha256", 2),
        (128, 4096, "sha1", 2),
        (129, 4096, "sha256", 24),
        (9000, 4096, "sha256", 2),
        (300, 512, "sha1", 3),
        (300, 1024, "sha512", 8),
    ],
)
def test_veritysetup_makes_the_same_tree_and_parity(tmp_path, blocks, block_size, algorithm, roots):
    data = noise(blocks * block_size)
    (tmp_path / "data").write_bytes(data)
    options = (
        f"--no-superblock --hash {algorithm} --salt {SALT.hex()} --data-block-size {block_size} "
        f"--hash-block-size {block_size} --fec-device fec --fec-roots {roots}"
    )
    report = run("veritysetup", "format", "data", "tree", *options.split(), cwd=tmp_path).text
    shape = HashTree(len(data), algorithm, SALT, block_size)
    tree = shape.build(reader(data))
    assert tree == (tmp_path / "tree").read_bytes()
    assert shape.root_hash(tree).hex() == re.search(r"Root hash:\s*(\w+)", report)[1]
    fec = Fec(len(data) + len(tree), roots, block_size)
    parity = b"".join(piece for _, piece in fec.pieces(reader(data + tree)))
    assert parity == (tmp_path / "fec").read_bytes()
    assert len(parity) == fec.size


def test_android_gives_even_one_block_a_tree():
    data = noise(BLOCK)
    tree = HashTree(BLOCK, "SHA1", SALT).build(reader(data))
    assert tree == hashlib.sha1(SALT + data).digest().ljust(BLOCK, b"\0")


def test_the_size_of_a_tree_with_three_levels():
    assert HashTree(4 * GIB).size == (8192 + 64 + 1) * BLOCK


def test_a_tree_resumes_at_any_piece():
    shape, read = HashTree(33 * MIB), reader(noise(33 * MIB))
    whole = shape.build(read)
    pieces = list(shape.pieces(read, reader(whole)))
    assert len(pieces) == shape.piece_count == 3
    assert sum(len(piece) for _, piece in pieces) == shape.size
    for start in range(len(pieces) + 1):
        assert list(shape.pieces(read, reader(whole), start)) == pieces[start:]


def test_parity_resumes_at_any_round():
    data = noise(800 * BLOCK)
    fec, whole = Fec(len(data)), parity_of(data)
    assert fec.rounds == 4
    for start in range(fec.rounds + 1):
        resumed = bytearray(whole[: start * fec.round_size])
        for offset, piece in fec.pieces(reader(data), start):
            assert offset == len(resumed)
            resumed += piece
        assert resumed == whole


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: HashTree(BLOCK, "md5"), "Unsupported hash algorithm 'md5'"),
        (lambda: HashTree(BLOCK + 1), "not 4097 bytes"),
        (lambda: HashTree(BLOCK, block_size=0), "blocks of 0 bytes"),
        (lambda: HashTree(BLOCK, salt=bytes(5000)), "salt has 5000 bytes"),
        (lambda: HashTree(BLOCK).build(reader(b"short")), "the image is truncated"),
        (lambda: Fec(0), "not 0 bytes"),
        (lambda: Fec(BLOCK, roots=255), "not 255"),
        (lambda: list(Fec(BLOCK).pieces(reader(b"short"))), "the image is truncated"),
    ],
)
def test_impossible_shapes_are_refused(make, cause):
    with pytest.raises(PatchError, match=cause):
        make()
