"""Unpacks Debian's packages and wheels for another CPU in the user's cache folder.

apt and pip fetch them as this machine has them set up. apt works in a state folder of ours, so it
needs no root, and nothing is installed. What is cached is never changed, and may be deleted.
"""

import fcntl
import hashlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from edify.cache import private_file
from otatools.ramdisk.errors import RamdiskError
from updater.images.host_tools import find_tool

CACHE_NAME = "ramdisk-1"  # with the version of its layout

_PURPOSE = "A ramdisk from Debian's packages"
_PACKAGE_NAME = re.compile(r"[a-z0-9][a-z0-9+.-]+")
# The machine's hooks tend its own package lists and archives, which are not ours to touch.
_APT_SETTINGS = """
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
#clear APT::Architectures;
APT::Architecture "{architecture}";
APT::Architectures:: "{architecture}";
APT::Install-Recommends "false";
APT::Update::Error-Mode "any";
Acquire::Languages "none";
Dir::State "{folder}";
Dir::State::status "{folder}/status";
Dir::Cache "{folder}";
Dir::Log "{folder}";
"""


class Downloads:
    def __init__(self, architecture: str, announce: Callable[[str], None]) -> None:
        """`architecture` is Debian's name for it. `announce` hears of each fetch as it begins."""
        cache = private_file(CACHE_NAME)
        if cache is None:
            raise RamdiskError(
                "downloads need a cache folder that only this user can write; set XDG_CACHE_HOME"
            )
        self._folder = Path(cache, architecture)
        self._architecture = architecture
        self._announce = announce
        self._lists_are_fresh = False

    def packages(self, names: Sequence[str]) -> Path:
        """Returns a root file system with these and all that they depend on."""

        def fill(root: Path) -> None:
            self._update_lists(names)
            self._apt("apt-get", "install", "--download-only", "--yes", *names)
            self._unpack_archives(root)

        return self._cached("packages", sorted(names), fill)

    def kernel(self, name: str) -> Path:
        """Returns a root with the kernel package alone. A metapackage leads to its kernel."""

        def fill(root: Path) -> None:
            self._update_lists([name])
            kernels = [name]
            for one in kernels:
                listing = self._apt("apt-cache", "depends", one)
                found = re.findall(r"Depends: (linux-(?:image|binary|modules)-\S+)", listing)
                kernels += [other for other in found if other not in kernels]
            self._apt("apt-get", "download", *kernels)
            self._unpack_archives(root)

        return self._cached("kernel", [name], fill)

    def wheels(
        self,
        requirements: Sequence[str],
        pins: Sequence[str],
        python: str,
        platforms: Sequence[str],
    ) -> Path:
        """Returns a site-packages. It has the pinned versions, if there are wheels of them all."""

        def fill(site: Path) -> None:
            (constraints := site / "constraints.txt").write_text("\n".join(pins))
            command = [*_pip(), "install", "--quiet", "--no-compile", "--only-binary=:all:"]
            command += [f"--target={site}", f"--python-version={python}", "--implementation=cp"]
            command += [*(f"--platform={platform}" for platform in platforms), *requirements]
            try:
                _run([*command, f"--constraint={constraints}"], "")
            except RamdiskError:
                _run(
                    command,
                    f"pip cannot get the wheels for {self._architecture} and Python {python}",
                    "Wheels that your index lacks can come from PIP_FIND_LINKS or "
                    "PIP_EXTRA_INDEX_URL; or run mkramdisk on the board, with no --arch",
                )

        return self._cached("wheels", [*requirements, *sorted(pins), python, *platforms], fill)

    def _cached(self, kind: str, key: Sequence[str], fill: Callable[[Path], None]) -> Path:
        digest = hashlib.sha256("\n".join(key).encode()).hexdigest()[:16]
        place, unfinished = self._folder / f"{kind}-{digest}", self._folder / "unfinished"
        self._folder.mkdir(parents=True, exist_ok=True)
        with (self._folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not place.exists():
                self._announce(f"Fetching {kind} for {self._architecture} into {place}")
                shutil.rmtree(unfinished, ignore_errors=True)
                unfinished.mkdir()
                fill(unfinished)
                unfinished.rename(place)
        return place

    @property
    def _state(self) -> Path:
        return self._folder / "apt"

    def _update_lists(self, names: Sequence[str]) -> None:
        if wrong := next((name for name in names if not _PACKAGE_NAME.fullmatch(name)), None):
            raise RamdiskError(f"{wrong!r} is not the name of a Debian package")
        shutil.rmtree(self._state / "archives", ignore_errors=True)
        for folder in "lists/partial", "archives/partial":
            (self._state / folder).mkdir(parents=True, exist_ok=True)
        (self._state / "status").touch()
        settings = _APT_SETTINGS.format(architecture=self._architecture, folder=self._state)
        (self._state / "apt.conf").write_text(settings)
        if not self._lists_are_fresh:
            self._apt("apt-get", "update")
            self._lists_are_fresh = True

    def _apt(self, tool: str, *words: str) -> str:
        command = [find_tool(tool, _PURPOSE, "apt"), "-q", "-c", str(self._state / "apt.conf")]
        what = f"`{tool} {words[0]}` failed for {self._architecture}"
        advice = "This machine's apt sources must be Debian's, and carry that architecture"
        return _run([*command, *words], what, advice, self._state / "archives")

    def _unpack_archives(self, root: Path) -> None:
        dpkg_deb = find_tool("dpkg-deb", _PURPOSE, "dpkg")
        for archive in sorted((self._state / "archives").glob("*.deb")):
            _run([dpkg_deb, "--extract", str(archive), str(root)], f"cannot unpack {archive.name}")
            archive.unlink()
            _keep_links_inside(root)


def _keep_links_inside(root: Path) -> None:
    """An absolute link would lead to this machine's own files."""
    for folder, folders, files in os.walk(root):
        for link in (os.path.join(folder, name) for name in (*folders, *files)):
            if os.path.islink(link) and os.path.isabs(target := os.readlink(link)):
                os.unlink(link)
                os.symlink(os.path.relpath(f"{root}{target}", folder), link)


def _pip() -> list[str]:
    if importlib.util.find_spec("pip"):
        return [sys.executable, "-m", "pip"]
    return [find_tool("pip3", _PURPOSE, "python3-pip")]


def _run(command: Sequence[str], what: str, advice: str = "", folder: Path | None = None) -> str:
    done = subprocess.run(
        command,
        cwd=folder,
        env={**os.environ, "LC_ALL": "C.UTF-8"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
    )
    if done.returncode:
        errors = re.findall(r"^(?:E|ERROR): (.*)", done.stderr, re.MULTILINE)
        cause = "; ".join(errors[-2:]) or done.stderr.strip().rpartition("\n")[2]
        raise RamdiskError(". ".join(filter(None, [f"{what}: {cause.rstrip('.')}", advice])))
    return done.stdout
