"""Makes target files from a product folder, such as Android's out/target/product/NAME."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from edify.text import to_bytes
from otatools.build.errors import BuildError
from otatools.build.fs_config import config_path, format_ownership, read_ownership
from otatools.build.scratch import Scratch
from otatools.build.stages import Stage, unwatched
from otatools.build.target_files import FSTAB_PATHS, MISC_INFO, UPDATER, VOLUMES
from otatools.build.tree import FolderTree, Item
from otatools.build.zipping import deflate_in_parallel
from updater.base.atomic_output import atomic_output
from updater.base.textfile import parse_properties
from updater.device.files import FileType
from updater.package.zip_writer import ZipWriter

_BOOT_PARTS = ("kernel", "second", "dtb", "cmdline", "base", "pagesize")
_META_FILES = (
    *("ab_partitions.txt", "postinstall_config.txt", "update_engine_config.txt"),
    *("dynamic_partitions_info.txt", "care_map.pb", "apex_info.pb", "zucchini_config.txt"),
)
_UPDATERS = ("updater", "obj/EXECUTABLES/updater_intermediates/updater", "system/bin/updater")
_NOT_PACKED = ("userdata", "cache", "super", "super_empty", "ramdisk", "ramdisk-recovery")
_DEFAULT_INFO = {"recovery_api_version": "3", "fstab_version": "2", "blocksize": "4096"}


def assemble_target_files(
    product: Path, output: Path, info: Mapping[str, str], stage: Stage = unwatched
) -> list[str]:
    """`info` adds to misc_info.txt. Returns the names at the top of the zip."""
    with Scratch(output, stage) as scratch:
        contents = _Entries(FolderTree(product, scratch), info)
        with (
            atomic_output(output) as stream,
            ZipWriter(stream, deflate_in_parallel) as writer,
            stage("Zipping") as progress,
        ):
            for done in contents.write(writer):
                progress(done)
    return sorted({name.partition("/")[0] for name in writer.entries})


class _Entries:
    """The list is settled before the output exists, which may lie in the product folder."""

    def __init__(self, tree: FolderTree, info: Mapping[str, str]) -> None:
        self._tree = tree
        self._copied: dict[str, tuple[str, Item]] = {}  # the product's file, by name in the zip
        self._made: dict[str, bytes] = {}
        images = [name for name in tree.names("") if name.endswith((".img", ".map"))]
        if not tree.names("system") and "system.img" not in images:
            raise BuildError(f"{tree.path} is no product folder: it has no system/ or system.img")
        for name in VOLUMES:
            self._add_folder(name, name.upper(), config=name, top=name)
        for folder, ramdisks in ("BOOT", ["ramdisk", "root"]), ("RECOVERY", ["recovery/root"]):
            self._add_bootable(folder, next(filter(tree.names, ramdisks), ""))
        self._add_folder("radio", "RADIO")
        self._add_file("RADIO/radio.img", "radio.img")
        for name in images:
            if name.rpartition(".")[0] not in (*_NOT_PACKED, "radio"):
                self._add_file(f"IMAGES/{name}", name)
        self._add_file(UPDATER, *_UPDATERS)
        self._add_file("OTA/android-info.txt", "android-info.txt")
        if not any(path in self._copied for path in FSTAB_PATHS):
            self._add_file("RECOVERY/RAMDISK/etc/recovery.fstab", "recovery.fstab")
        for name in _META_FILES:
            self._add_file(f"META/{name}", name)
        values = _DEFAULT_INFO | parse_properties(tree.text("misc_info.txt")) | dict(info)
        self._made[MISC_INFO] = to_bytes("".join(f"{k}={v}\n" for k, v in values.items()))

    def write(self, writer: ZipWriter) -> Iterator[float]:
        done, total = 0, sum(item.size for _, item in self._copied.values())
        for name, (path, item) in self._copied.items():
            if item.type is FileType.DIRECTORY:
                writer.add_directory(name)
            elif item.type is FileType.SYMLINK:
                writer.add_symlink(name, item.link)
            else:
                writer.add(name, self._tree.chunks(path))
            done += item.size
            yield done / max(total, 1)
        for name, data in self._made.items():
            writer.add(name, data)

    def _add_bootable(self, folder: str, ramdisk: str) -> None:
        if ramdisk:
            self._add_folder(ramdisk, f"{folder}/RAMDISK", config=folder.lower())
        if self._tree.has_file("kernel") and (ramdisk or folder == "BOOT"):
            for part in _BOOT_PARTS:
                self._add_file(f"{folder}/{part}", part, f"{part}.img")

    def _add_folder(self, path: str, name: str, config: str = "", top: str = "") -> None:
        items = self._tree.walk(path)
        for relative, item in items.items():
            self._copied[f"{name}/{relative}"] = f"{path}/{relative}", item
        if items and config:
            stated = config_path(config).removeprefix("META/")
            ownerships = read_ownership(self._tree, stated, top, items)
            self._made[config_path(config)] = format_ownership(top, ownerships)

    def _add_file(self, name: str, *candidates: str) -> None:
        if path := next(filter(self._tree.has_file, candidates), None):
            self._copied[name] = path, Item(FileType.FILE, self._tree.size(path))
