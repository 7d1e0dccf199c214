"""Makes xz streams that update_engine can decode, tuned for any machine code in them.

From Android 9 its decoder has the branch filters of x86, ARM and Thumb. It has none for arm64,
which gains instead from contexts aligned to four bytes. Those are plain LZMA2.
"""

import lzma

from updater.base.sizes import KIB

_PRESET, _TRIAL_PRESET = 6, 0
_SAMPLE_SIZE = 32 * KIB
_FEWEST_CALLS = 1 / 1000  # for each byte; code has ten times as many
_ALIGNED = 0  # in place of a filter


def compress_xz(data: bytes, has_branch_filters: bool) -> bytes:
    """Counts what looks like calls, and confirms the result on a sample."""
    tuning, start = _likeliest_code(data)
    if tuning is None or (tuning != _ALIGNED and not has_branch_filters):
        return _compress(data, None, _PRESET)
    sample = data[start : start + _SAMPLE_SIZE]
    tuned, plain = (len(_compress(sample, one, _TRIAL_PRESET)) for one in (tuning, None))
    return _compress(data, tuning if tuned < plain else None, _PRESET)


def _compress(data: bytes, tuning: int | None, preset: int) -> bytes:
    # The device allocates the whole dictionary, and its decoder knows no CRC64.
    settings = {"id": lzma.FILTER_LZMA2, "preset": preset, "dict_size": max(len(data), 4 * KIB)}
    settings |= {"lc": 2, "lp": 2} if tuning == _ALIGNED else {}
    filters = [{"id": tuning}, settings] if tuning else [settings]
    return lzma.compress(data, check=lzma.CHECK_NONE, filters=filters)


def _likeliest_code(data: bytes) -> tuple[int | None, int]:
    """Returns a filter, and the offset of the sample that has the most calls for it."""
    import numpy as np

    octets = np.frombuffer(data, np.uint8, len(data) // 4 * 4)
    x86 = np.flatnonzero(octets[:-4] == 0xE8)
    high_halves, tops = octets[1::2], octets[3::4]
    thumb = np.flatnonzero((high_halves[:-1] == 0xF0) | (high_halves[:-1] == 0xF7))
    arm = np.flatnonzero(tops == 0xEB)
    arm64 = np.flatnonzero((tops == 0x94) | (tops == 0x97))
    # A call is near, so the top of its displacement is all zeros or all ones.
    calls = {
        lzma.FILTER_X86: x86[np.isin(octets[x86 + 4], (0, 0xFF))],
        lzma.FILTER_ARMTHUMB: 2 * thumb[high_halves[thumb + 1] >= 0xF8],
        lzma.FILTER_ARM: 4 * arm[octets[4 * arm + 2] + np.uint8(16) < 32],
        _ALIGNED: 4 * arm64[octets[4 * arm64 + 2] + np.uint8(16) < 32],
    }
    tuning = max(calls, key=lambda one: len(calls[one]))
    if len(calls[tuning]) <= len(data) * _FEWEST_CALLS:
        return None, 0
    return tuning, int(np.bincount(calls[tuning] // _SAMPLE_SIZE).argmax()) * _SAMPLE_SIZE
