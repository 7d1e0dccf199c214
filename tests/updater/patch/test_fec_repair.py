import random
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.verity_images import BLOCK, avb_image, pre_avb_image
from updater.errors import PatchError
from updater.patch.fec_repair import repair
from updater.patch.hash_tree import reader

# 600 blocks of data, the last 100 of them zeros, and 6 of tree: three rounds.
DATA = random.Random(0).randbytes(500 * BLOCK) + bytes(100 * BLOCK)
ROUNDS = 3
IMAGES = {
    "avb": avb_image(DATA),
    "avb-sha1": avb_image(DATA, "sha1"),
    "pre-avb": pre_avb_image(DATA),
    "metadata-first": pre_avb_image(DATA, metadata_first=True),
}
each_image = pytest.mark.parametrize("image", IMAGES.values(), ids=IMAGES)


def ruined(image, blocks=(), flips=()):
    image = bytearray(image)
    for number in blocks:
        image[number * BLOCK : (number + 1) * BLOCK] = random.Random(f"{number}").randbytes(BLOCK)
    for offset in flips:
        image[offset] ^= 1
    return image


def repairs(image, blocks=range(1000)):
    return dict(repair(reader(image), len(image), blocks))


def originals(image, blocks):
    return {number: image[number * BLOCK : (number + 1) * BLOCK] for number in blocks}


@each_image
def test_a_sound_partition_needs_nothing(image):
    assert repairs(image) == {}


@each_image
def test_a_run_of_two_blocks_a_round_is_mended(image):
    blocks = range(40, 40 + 2 * ROUNDS)
    assert repairs(ruined(image, blocks)) == originals(image, blocks)


@each_image
def test_one_block_more_is_beyond_repair(image):
    with pytest.raises(PatchError, match=r"block 40 cannot be recovered.*full package"):
        repairs(ruined(image, range(40, 41 + 2 * ROUNDS)))


def test_more_roots_mend_more():
    image, blocks = avb_image(DATA, roots=5), range(5 * ROUNDS)
    assert repairs(ruined(image, blocks)) == originals(image, blocks)


def test_repairs_may_be_written_as_they_come():
    image = ruined(IMAGES["avb"], range(2 * ROUNDS))
    for number, block in repair(reader(image), len(image), range(600)):
        image[number * BLOCK : (number + 1) * BLOCK] = block
    assert image == IMAGES["avb"]


def test_only_the_blocks_asked_for_are_returned():
    assert repairs(ruined(IMAGES["avb"], [3, 6]), [6, 7]) == originals(DATA, [6])


def test_scattered_bit_flips_are_mended_in_many_blocks_of_a_round():
    blocks = range(0, 20 * ROUNDS, ROUNDS)
    image = ruined(IMAGES["avb"], flips=[number * BLOCK + number for number in blocks])
    assert repairs(image) == originals(DATA, blocks)


def test_blocks_of_zeros_cost_no_parity():
    blocks = [0, ROUNDS, *range(500, 600)]
    assert repairs(ruined(IMAGES["avb"], blocks)) == originals(DATA, blocks)


@pytest.mark.parametrize("blocks", [[600], [601, 604], [601, 199], [600, 602, 130]])
def test_the_tree_is_mended_too(blocks):
    image = IMAGES["avb"]
    assert repairs(ruined(image, blocks)) == originals(image, blocks)


def test_damage_that_only_the_lost_hashes_could_locate_is_beyond_repair():
    with pytest.raises(PatchError, match="block 601, in the hash tree,"):
        repairs(ruined(IMAGES["avb"], [601, 7]))


def test_ruined_metadata_is_mended():
    image = IMAGES["pre-avb"]
    assert repairs(ruined(image, [606, 1])) == originals(image, [606, 1])


def test_a_wrong_digit_in_the_table_is_mended():
    image = IMAGES["pre-avb"]
    digit = image.index(b" 0102030405") + 1
    assert repairs(ruined(image, flips=[digit])) == originals(image, [606])


def test_the_second_fec_header_stands_in():
    image = ruined(IMAGES["pre-avb"], [9], flips=[-BLOCK])
    assert repairs(image) == originals(DATA, [9])


def test_damaged_parity_never_gives_a_wrong_block():
    with pytest.raises(PatchError, match="cannot be recovered"):
        repairs(ruined(IMAGES["avb"], [0, 606]))


@pytest.mark.parametrize(
    ("image", "cause"),
    [(b"", "only 0 bytes"), (DATA, "neither"), (avb_image(DATA, roots=0), "without FEC")],
    ids=["empty", "plain", "no-fec"],
)
def test_a_partition_without_fec_says_so(image, cause):
    with pytest.raises(PatchError, match=f"unable to use metadata to correct errors: .*{cause}"):
        repairs(image)


SMALL = DATA[: 4 * BLOCK]


@pytest.mark.parametrize(
    ("image", "start", "length"),
    [
        (avb_image(SMALL), -64, 36),
        (avb_image(SMALL), -2 * BLOCK, 112),
        (avb_image(SMALL), -2 * BLOCK + 320, 170),
        (pre_avb_image(SMALL)[:-60] + bytes(60), -BLOCK, 28),
        (pre_avb_image(SMALL), 5 * BLOCK + 264, 170),
    ],
    ids=["footer", "vbmeta", "descriptors", "fec-header", "table"],
)
@given(st.data())
def test_damaged_metadata_gives_the_right_block_or_our_error(image, start, length, data):
    image = ruined(image, [1])
    for _ in range(2):
        image[start + data.draw(st.integers(0, length - 1))] = data.draw(st.integers(0, 255))
    with suppress(PatchError):
        assert repairs(image, [1])[1] == SMALL[BLOCK : 2 * BLOCK]
