"""`recovery mkramdisk`."""

from pathlib import Path

import click

from otatools.ramdisk.archive import COMPRESSORS
from otatools.ramdisk.build import RamdiskSpec, build_ramdisk
from recovery.cli.common import (
    ANY_PATH,
    INPUT_FILE,
    Command,
    json_option,
    key_value,
    prop_option,
    say,
    say_json,
)
from recovery.cli.progress import progress_bar
from updater.base.atomic_output import atomic_output
from updater.base.sizes import format_size
from updater.base.textfile import parse_properties
from updater.device.fstab import parse_fstab
from updater.device.linux.files import LinuxFiles


@click.command("mkramdisk", cls=Command)
@click.option("--fstab", type=INPUT_FILE, required=True, help="A recovery.fstab, in either format.")
@click.option(
    "--key",
    "keys",
    type=INPUT_FILE,
    multiple=True,
    required=True,
    help="Trust the keys in a certificate, otacerts.zip or /res/keys file. May be repeated.",
)
@click.option(
    "--prop-file",
    "prop_files",
    type=INPUT_FILE,
    multiple=True,
    help="Take properties from a file such as build.prop. May be repeated.",
)
@prop_option
@click.option(
    "--modules",
    "module_folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The kernel's lib/modules/VERSION. Drivers for the fstab's file systems come from it.",
)
@click.option(
    "--module",
    "modules",
    multiple=True,
    metavar="NAME",
    help="Load this module too, after those it needs: the disk's driver, say. May be repeated.",
)
@click.option(
    "--file",
    "files",
    multiple=True,
    metavar="PATH=SOURCE",
    help="Put a file, or a folder's contents, at PATH in the ramdisk. May be repeated.",
)
@click.option(
    "--program",
    "programs",
    type=INPUT_FILE,
    multiple=True,
    help="Put a program of this machine in /sbin, with its libraries. May be repeated.",
)
@click.option(
    "--network",
    "networks",
    multiple=True,
    metavar="INTERFACE=dhcp|ADDRESS/PREFIX",
    help="Bring up a network, for sideload. May be repeated.",
)
@click.option("--compress", type=click.Choice(list(COMPRESSORS)), default="gzip", show_default=True)
@click.option("-o", "--output", type=ANY_PATH, required=True, help="The ramdisk to write.")
@json_option
def command(
    fstab: Path,
    keys: tuple[Path, ...],
    prop_files: tuple[Path, ...],
    props: dict[str, str],
    module_folder: Path | None,
    modules: tuple[str, ...],
    files: tuple[str, ...],
    programs: tuple[Path, ...],
    networks: tuple[str, ...],
    compress: str,
    output: Path,
    as_json: bool,
) -> None:
    """Build an initramfs that boots into recovery.

    It holds this machine's Python, busybox and file-system tools, so it is for a board with the
    same kind of CPU. It needs no root.

    \b
    Properties that recovery obeys:
      ro.recovery.ui=full|plain|json
      ro.recovery.builtin_updater=true
      ro.recovery.sideload.listen=HOST:PORT
      ro.recovery.scratch=/cache,/data,/sdcard
    """
    if modules and module_folder is None:
        raise click.UsageError("--module needs --modules, the folder to take it from")
    from_files = [pair for path in prop_files for pair in parse_properties(_read(path)).items()]
    spec = RamdiskSpec(
        fstab=parse_fstab(_read(fstab), str(fstab)),
        trust_stores={str(path): _read(path) for path in keys},
        properties=dict(from_files) | props,
        files={path: Path(source) for path, source in map(key_value, files)},
        programs=programs,
        module_folder=module_folder,
        modules=modules,
        networks=dict(map(key_value, networks)),
    )
    with atomic_output(output) as stream, progress_bar(str(output)) as progress:
        progress(0)
        ramdisk = build_ramdisk(spec)
        ramdisk.write(stream, compress, progress)
        size = stream.tell()
    if as_json:
        say_json({"path": str(output), "size": size, "unpacked_size": ramdisk.size})
    else:
        say(f"Made {output}: {format_size(size)}, and {format_size(ramdisk.size)} unpacked")


def _read(path: Path) -> bytes:
    return LinuxFiles().read_bytes(str(path.absolute()))
