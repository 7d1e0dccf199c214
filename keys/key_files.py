"""Which files a key's NAME stands for. The path of either file will do for NAME."""

import os
from pathlib import Path

from keys.errors import KeyFileError

# Android's own come first, then those of openssl's users and avbroot's.
_KEY_SUFFIXES = ".pk8", ".key", ".key.pem", ".pem"
_CERTIFICATE_SUFFIXES = ".x509.pem", ".crt", ".cer", ".crt.pem", ".cert.pem", ".pem"
_LONGEST_FIRST = sorted({*_KEY_SUFFIXES, *_CERTIFICATE_SUFFIXES}, key=len, reverse=True)
_PEEK_SIZE = 1 << 16


def find_key_files(name: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Finds the private key and the certificate, which one PEM file may hold together."""
    key, certificate = _find(name, _KEY_SUFFIXES), _find(name, _CERTIFICATE_SUFFIXES)
    if key and certificate:
        return key, certificate
    missing = _stem(name) + (_CERTIFICATE_SUFFIXES if key else _KEY_SUFFIXES)[0]
    advice = (
        f"Put the certificate of {key} beside it"
        if key
        else f"Put the private key of {certificate} beside it"
        if certificate
        else "Make one with `ota keygen`"
    )
    raise KeyFileError(
        f"{missing} does not exist: a key is the two files NAME.pk8 and NAME.x509.pem, "
        f"or NAME.key and NAME.crt. {advice}"
    )


def find_trust_store(name: str | os.PathLike[str]) -> Path:
    """Gives a file as it is, unless it is a private key: then, as for a NAME, the certificate."""
    path = Path(name)
    if path.exists() and not path.is_dir() and not _is_only_private(path):
        return path
    return _find(name, _CERTIFICATE_SUFFIXES) or path


def _find(name: str | os.PathLike[str], suffixes: tuple[str, ...]) -> Path | None:
    given = os.fspath(name)
    names = [stem + suffix for stem in (given, _stem(name)) for suffix in suffixes]
    is_key = suffixes is _KEY_SUFFIXES
    for path in map(Path, [given, *names] if given.endswith(suffixes) else [*names, given]):
        if not path.is_file():
            continue
        if path.suffix != ".pem" and path.name.endswith(suffixes):
            return path
        # Any other name may stand for either file.
        is_ours = path.name.endswith(_CERTIFICATE_SUFFIXES[0]) and not is_key
        if is_ours or ("PRIVATE KEY-" if is_key else "CERTIFICATE-") in _text(path):
            return path
    return None


def _stem(name: str | os.PathLike[str]) -> str:
    given = os.fspath(name)
    return given.removesuffix(next(filter(given.endswith, _LONGEST_FIRST), ""))


def _is_only_private(path: Path) -> bool:
    text = _text(path) if path.is_file() else ""
    is_private = path.suffix in _KEY_SUFFIXES[:2] or "PRIVATE KEY-" in text
    return is_private and "CERTIFICATE-" not in text and "PUBLIC KEY-" not in text


def _text(path: Path) -> str:
    with path.open("rb") as file:
        return ascii_text(file.read(_PEEK_SIZE))


def ascii_text(data: bytes) -> str:
    """Keys as text are ASCII, so dropping the rest undoes any BOM, UTF-16 or hard space."""
    return data.replace(b"\0", b"").decode("ascii", "ignore")
