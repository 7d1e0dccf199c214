"""recovery.json: which recovery a virtual device has. A device that was not told has no file."""

import json
from dataclasses import asdict
from pathlib import Path

from updater.errors import DeviceError
from updater.releases import RecoveryBuild, RecoveryKind, parse_release

RECOVERY_FILE = "recovery.json"
_FORMAT_VERSION = 1


def encode_recovery(recovery: RecoveryBuild) -> str:
    return json.dumps({"format": _FORMAT_VERSION, **asdict(recovery)}, indent=2) + "\n"


def decode_recovery(data: bytes | str, name: str) -> RecoveryBuild:
    try:
        fields = json.loads(data)
        if fields["format"] > _FORMAT_VERSION:
            raise DeviceError(f"{name} has format {fields['format']}; upgrade edify-recovery")
        android, kind = fields.get("android"), fields.get("kind")
        release = parse_release(str(android))
        if release is None and android is not None:
            raise ValueError(f"{android!r} is no Android release")
        return RecoveryBuild(release, None if kind is None else RecoveryKind(kind))
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise DeviceError(f"{name} is damaged: {error}") from error


def load_recovery(folder: Path) -> RecoveryBuild:
    path = folder / RECOVERY_FILE
    return decode_recovery(path.read_bytes(), str(path)) if path.exists() else RecoveryBuild()
