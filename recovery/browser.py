"""Lets the user pick a package from the device's storage, with one menu for each folder."""

import posixpath

from recovery.session import Session
from updater.device.base import Device
from updater.device.files import FileType
from updater.errors import UpdaterError, describe

SD_CARD = "/sdcard"
_UP = "../"
# Volumes that hold Android itself, and never a package.
_SYSTEM_VOLUMES = ("/system", "/vendor", "/product", "/odm", "/oem", "/metadata", "/mnt/vendor")


def pick_package(session: Session) -> str | None:
    """Returns the path of a zip, or None if the user backs out."""
    volumes = _volumes(session.device)
    picked: int | None = 0
    while True:
        picked = session.console.choose("Choose a volume", [*volumes, "Back"], picked or 0)
        if picked is None or picked == len(volumes):
            return None
        if path := _browse(session, volumes[picked]):
            return path


def _volumes(device: Device) -> list[str]:
    """Lists a card first, since that is where packages usually are."""
    points = [SD_CARD] if device.files.is_directory(SD_CARD) else []
    points += [entry.mount_point for entry in device.fstab if entry.is_mountable]
    return [point for point in dict.fromkeys(points) if not point.startswith(_SYSTEM_VOLUMES)]


def _browse(session: Session, volume: str) -> str | None:
    folder, came_from = volume, ""
    while True:
        try:
            with session.device.mounted(folder):  # a package may want to mount or format it
                entries = [_UP, *_entries(session.device, folder)]
            title = f"Choose a package in {folder}"
        except (UpdaterError, OSError) as error:
            entries, title = [_UP], f"Cannot read {folder}: {describe(error)}"
        default = entries.index(came_from) if came_from in entries else 0
        name = entries[session.console.choose(title, entries, default) or 0]
        if name == _UP:
            if folder == volume:
                return None
            folder, came_from = posixpath.dirname(folder), posixpath.basename(folder) + "/"
        elif name.endswith("/"):
            folder, came_from = posixpath.join(folder, name.removesuffix("/")), ""
        else:
            return posixpath.join(folder, name)


def _entries(device: Device, folder: str) -> list[str]:
    """Returns the zips, then the folders with a slash after each."""
    packages, folders = [], []
    for name in sorted(device.files.names(folder), key=str.casefold):
        try:
            kind = device.files.type_of(posixpath.join(folder, name), follow=True)
        except OSError:
            continue  # such as a loop of symlinks
        if kind is FileType.DIRECTORY:
            folders.append(f"{name}/")
        elif kind is FileType.FILE and name.lower().endswith(".zip"):
            packages.append(name)
    return packages + folders
