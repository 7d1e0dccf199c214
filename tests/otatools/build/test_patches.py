from otatools.build import patches
from tests.support.builds import noise, prose
from updater.patch import bsdiff_matches
from updater.patch.bsdiff import apply_bsdiff


def test_a_large_file_is_searched_by_windows(monkeypatch):
    monkeypatch.setattr(bsdiff_matches, "_WINDOW_SIZE", 20_000)
    monkeypatch.setattr(bsdiff_matches, "_LARGEST_SEARCH", 50_000)
    old = noise(200_000)
    new = old[:50_000] + b"inserted" * 99 + old[50_000:120_000] + old[125_000:]
    patch = patches.worthwhile_patch(old, new)
    assert len(patch.data) < 1000
    assert apply_bsdiff(old, patch.data) == new


def test_unrelated_files_are_never_searched(monkeypatch):
    monkeypatch.delattr(patches, "make_bsdiff")
    assert patches.worthwhile_patch(prose(300_000, 1), prose(300_000, 2)) is None
