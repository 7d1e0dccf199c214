import pytest
from hypothesis import given

from tests.support.patch_inputs import edited, prose
from tests.support.signing import damaged
from updater.base.sizes import MIB
from updater.errors import PatchError
from updater.patch import bsdiff_stream
from updater.patch.bsdiff import apply_bsdiff, make_bsdiff
from updater.patch.hash_tree import reader

OLD = prose(24_000)
PATCH = make_bsdiff(OLD, edited(OLD), use_brotli=True)


def streamed(source, patch):
    return b"".join(bsdiff_stream.stream_bsdiff(reader(source), len(source), patch, MIB))


@pytest.mark.parametrize("source", [OLD, OLD[:5000], b""], ids=["whole", "short", "empty"])
def test_it_makes_what_the_patcher_in_memory_does(monkeypatch, source):
    monkeypatch.setattr(bsdiff_stream, "CHUNK_SIZE", 999)
    assert streamed(source, PATCH) == apply_bsdiff(source, PATCH)


@given(damaged(PATCH))
def test_a_damaged_patch_gives_only_our_error(patch):
    try:
        assert len(streamed(OLD, patch)) <= MIB
    except PatchError:
        return
