"""`recovery mkramdisk` builds the initramfs of a real device."""

import io
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import click

from otatools.cli.inputs import read_input
from otatools.cli.key_options import trusted_keys_option
from otatools.ramdisk.archive import COMPRESSORS
from otatools.ramdisk.build import RamdiskSpec, build_ramdisk
from otatools.ramdisk.debian import ARCHITECTURES, DebianSystem, kernel_from
from otatools.ramdisk.downloads import Downloads
from otatools.ramdisk.errors import RamdiskError
from otatools.ramdisk.system import System, ThisMachine
from otatools.ramdisk.wrapping import Wrapping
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
from updater.base.elf import host_architectures
from updater.base.sizes import format_size
from updater.base.textfile import parse_properties
from updater.device.fstab import parse_fstab
from updater.images.boot_image import MAX_HEADER_VERSION, MAX_PART_SIZE

_ONLY_WITH = {
    "--kernel": ("boot", "fit"),
    "--dtb": ("boot", "fit"),
    "--load-address": ("boot", "fit"),
    "--cmdline": ("boot",),
    "--header-version": ("boot",),
}


def _address(text: str) -> int:
    if not re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", text):
        raise ValueError(f"{text!r} is no address such as 0x40400000")
    return int(text, 16)


@click.command("mkramdisk", cls=Command)
@click.option(
    "--arch",
    type=click.Choice(list(ARCHITECTURES)),
    help="Build from Debian's packages and the wheels for this CPU (default: from this machine).",
)
@click.option(
    "--package",
    "packages",
    multiple=True,
    metavar="NAME",
    help="With --arch, also look for libraries in this Debian package. May be repeated.",
)
@click.option("--fstab", type=INPUT_FILE, required=True, help="A recovery.fstab, in either format.")
@trusted_keys_option(required=True)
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
    help="Put a compiled program in /sbin, with its libraries. May be repeated.",
)
@click.option(
    "--network",
    "networks",
    multiple=True,
    metavar="INTERFACE=dhcp|ADDRESS/PREFIX",
    help="Bring up a network, for sideload. May be repeated.",
)
@click.option("--compress", type=click.Choice(list(COMPRESSORS)), default="gzip", show_default=True)
@click.option(
    "--format",
    "image_format",
    type=click.Choice(["cpio", "boot", "fit"]),
    default="cpio",
    help="The ramdisk alone (the default), or with a kernel as an Android boot image or a FIT.",
)
@click.option("--kernel", type=INPUT_FILE, help="The kernel, for --format boot or fit.")
@click.option(
    "--kernel-package",
    metavar="NAME",
    help="With --arch, take --kernel and --modules from Debian: linux-image-arm64, say.",
)
@click.option("--dtb", type=INPUT_FILE, help="A device tree to go with the kernel.")
@click.option("--load-address", type=_address, metavar="0xHEX", help="Where the kernel is to go.")
@click.option("--cmdline", help="A boot image's kernel command line.")
@click.option(
    "--header-version",
    type=click.IntRange(0, MAX_HEADER_VERSION),
    help="A boot image's (default: 0, or 2 with --dtb).",
)
@click.option("-o", "--output", type=ANY_PATH, required=True, help="The file to write.")
@json_option
def command(
    arch: str | None,
    packages: tuple[str, ...],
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
    image_format: str,
    kernel: Path | None,
    kernel_package: str | None,
    dtb: Path | None,
    load_address: int | None,
    cmdline: str | None,
    header_version: int | None,
    output: Path,
    as_json: bool,
) -> None:
    """Build an initramfs that boots into recovery.

    It holds Python, busybox and file-system tools: this machine's, or with --arch Debian's, which
    apt and pip fetch into ~/.cache/edify-recovery. It needs no root.

    \b
    Properties that recovery obeys:
      ro.recovery.ui=full|plain|json
      ro.recovery.builtin_updater=true
      ro.recovery.sideload.listen=HOST:PORT
      ro.recovery.sideload.usb=auto|off|CONTROLLER
      ro.recovery.scratch=/cache,/data,/sdcard
    """
    from updater.base.atomic_output import refuse_overwriting

    _check_usage(click.get_current_context().params)
    refuse_overwriting(output, fstab, kernel, dtb, *keys, *prop_files, *programs)
    from_files = [
        pair for path in prop_files for pair in parse_properties(read_input(path)).items()
    ]
    volumes = parse_fstab(read_input(fstab), str(fstab))
    open_system: Callable[[], System] = ThisMachine
    if arch:
        downloads = Downloads(arch, partial(say, err=True))
        open_system = partial(DebianSystem, arch, packages, downloads)
        if kernel_package:
            kernel, module_folder = kernel_from(kernel_package, downloads)
    wrapping = None
    if kernel and image_format != "cpio":
        cpu = ARCHITECTURES[arch].elf if arch else host_architectures()[0]
        parts = _read_part(kernel), _read_part(dtb) if dtb else None
        wrapping = Wrapping(image_format, cpu, *parts, load_address, cmdline or "", header_version)
    spec = RamdiskSpec(
        fstab=volumes,
        trust_stores={str(path): read_input(path) for path in keys},
        properties=dict(from_files) | props,
        files={path: Path(source) for path, source in map(key_value, files)},
        programs=programs,
        module_folder=module_folder,
        modules=modules,
        networks=dict(map(key_value, networks)),
    )
    with atomic_output(output) as stream, progress_bar(str(output)) as progress:
        ramdisk = build_ramdisk(spec, open_system)
        if wrapping:
            ramdisk.write(packed := io.BytesIO(), compress, progress)
            stream.write(wrapping.around(packed.getvalue()))
        else:
            ramdisk.write(stream, compress, progress)
        size = stream.tell()
    if as_json:
        report = {"path": str(output), "size": size, "unpacked_size": ramdisk.size}
        say_json({**report, "kernel": kernel and str(kernel)})
    else:
        say(f"Made {output}: {format_size(size)}, and {format_size(ramdisk.size)} unpacked")


def _check_usage(values: Mapping[str, object]) -> None:
    given = {name for name, value in values.items() if value not in (None, ())}
    image_format = values["image_format"]
    for option, formats in _ONLY_WITH.items():
        if option[2:].replace("-", "_") in given and image_format not in formats:
            raise click.UsageError(f"{option} needs --format {' or '.join(formats)}")
    if given & {"packages", "kernel_package"} and "arch" not in given:
        raise click.UsageError("--package and --kernel-package need --arch")
    if "kernel_package" in given and given & {"kernel", "module_folder"}:
        raise click.UsageError("--kernel-package takes the place of --kernel and --modules")
    if "modules" in given and not given & {"module_folder", "kernel_package"}:
        raise click.UsageError("--module needs --modules, the folder to take it from")
    if image_format != "cpio" and not given & {"kernel", "kernel_package"}:
        raise click.UsageError(f"--format {image_format} needs --kernel or --kernel-package")
    if image_format == "fit" and "load_address" not in given:
        raise click.UsageError("--format fit needs --load-address: U-Boot's kernel_addr_r will do")


def _read_part(path: Path) -> bytes:
    if not 0 < path.stat().st_size <= MAX_PART_SIZE:
        raise RamdiskError(f"{path} is empty, or over {format_size(MAX_PART_SIZE)}")
    return path.read_bytes()
