"""Interrupting an updater-script at each storage operation of a virtual device."""

import contextlib
import dataclasses
import os
import random
import shutil

from tests.support.devices import ScriptRun
from updater.base.host_io import data_ranges
from updater.base.sizes import KIB, MIB
from updater.device.virtual.store import Kind
from updater.functions.context import Context
from updater.interpreter import run_script
from updater.package.archive import Archive
from updater.pipe import StatusChannel

SMALL = {"misc": 4 * KIB, "userdata": 64 * KIB, "metadata": 64 * KIB, "cache": 8 * MIB}
_SECTOR = 512
_BARRIERS = (Kind.SYNC, Kind.SYNC_BELOW)


class Recorder:
    """Keeps every operation. The one numbered `fail_at` raises `error` and does not happen."""

    def __init__(self, fail_at=None, error=None):
        self.operations, self._fail_at, self._error = [], fail_at, error

    def before(self, operation):
        self.operations.append(dataclasses.replace(operation, data=bytes(operation.data)))
        if len(self.operations) - 1 == self._fail_at:
            raise self._error

    @property
    def barriers(self):
        return sum(operation.kind in _BARRIERS for operation in self.operations)

    def writes_to(self, partition):
        changes = (one for one in self.operations if one.kind not in _BARRIERS)
        return [one for one in changes if one.name.startswith(f"partitions/{partition}")]


def run_watched(phone, package, recorder=None, is_retry=False):
    messages = []
    with Archive.open(package) as archive, phone.open(observer=recorder) as device:
        device.ensure_mounted("/cache")
        status, descriptor = StatusChannel(messages.append), archive.source.fileno()
        result = run_script(Context(device, archive, descriptor, status, is_retry=is_retry))
        device.store.observer = None
    return ScriptRun(result, messages)


def snapshot(phone):
    """The device's files, each as its size and the parts that are not holes."""
    files = {}
    for path in filter(os.path.isfile, phone.folder.rglob("*")):
        with path.open("rb") as stream:
            size, descriptor = path.stat().st_size, stream.fileno()
            parts = data_ranges(descriptor, 0, size)
            files[path] = size, [(at, os.pread(descriptor, end - at, at)) for at, end in parts]
    return files


def restore(phone, files):
    shutil.rmtree(phone.folder)
    for path, (size, parts) in files.items():
        with _opened(path) as descriptor:
            os.ftruncate(descriptor, size)
            for offset, data in parts:
                os.pwrite(descriptor, data, offset)


def cut_power(phone, before, operations, rng):
    """Leaves the device as `before` and then `operations`, less some of what was not synced."""
    restore(phone, before)
    unsynced = set()
    for index, operation in enumerate(operations):
        if operation.kind is Kind.SYNC:
            unsynced = {at for at in unsynced if operations[at].scope != operation.scope}
        elif operation.kind is Kind.SYNC_BELOW:
            unsynced = {
                at for at in unsynced if not operations[at].scope.startswith(operation.scope)
            }
        elif operation.kind is not Kind.REPLACE:
            unsynced.add(index)
    odds = rng.choice([0, 0.5, 0.5, 1])
    for index, operation in enumerate(operations):
        if operation.kind not in _BARRIERS:
            _replay(
                phone.folder, operation, lambda at=index: at not in unsynced or rng.random() < odds
            )


def survive_cuts(phone, package, check, seed=0, step=1):
    """Cuts at each operation, and once more while resuming; `check` sees each final state."""
    rng, before, whole = random.Random(seed), snapshot(phone), Recorder()
    result = run_watched(phone, package, whole)
    assert result.status == 0, result.explanation
    for count in range(0, len(whole.operations) + 1, step):
        state, operations = before, whole.operations[:count]
        for cut in "first", "second":
            cut_power(phone, state, operations, rng)
            state, resumed = snapshot(phone), Recorder()
            result = run_watched(phone, package, resumed, is_retry=True)
            assert result.status == 0, f"{cut} cut, after {count} operations: {result.explanation}"
            check()
            operations = resumed.operations[: rng.randrange(len(resumed.operations))]


@contextlib.contextmanager
def _opened(path, flags=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _replay(folder, operation, lasts):
    path = folder / operation.name
    if operation.kind in (Kind.WRITE, Kind.ZERO):
        data = operation.data or bytes(operation.length)
        tear = len(data) // 2 // _SECTOR * _SECTOR + _SECTOR
        with _opened(path) as descriptor:
            for start, part in (0, data[:tear]), (tear, data[tear:]):
                if lasts():
                    os.pwrite(descriptor, part, operation.offset + start)
    elif lasts():
        with _opened(path, os.O_APPEND if operation.kind is Kind.APPEND else os.O_TRUNC) as fd:
            os.write(fd, operation.data)
