"""Records what a release offers and stores, for test_promises.py to hold later code to.

    VENV/bin/python -P tests/releases/record.py NAME

VENV has the release installed, and nothing else of this checkout is used. The results are
NAME.json and NAME.tar.xz beside this file. They are never made again.
"""

import importlib
import inspect
import itertools
import json
import random
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib.metadata import distribution
from pathlib import Path

import click

PUBLIC_MODULES = (
    *("recovery.system", "recovery.events", "recovery.testing", "keys.errors", "updater.errors"),
    *("updater.engine.client", "updater.functions.vendor", "edify.build"),
)
SMALL = [f"--partition={name}" for name in ("misc=16K", "cache=8M", "userdata=8M", "metadata=1M")]
AB_PARTITIONS = "boot", "system", "vendor"


def command(name, *words, cwd, check=True):
    argv = [Path(sysconfig.get_path("scripts"), name), *words]
    return subprocess.run(argv, cwd=cwd, check=check, capture_output=True, stdin=subprocess.DEVNULL)


def flags():
    def below(name, one):
        yield name
        for option in one.params:
            if isinstance(option, click.Option):
                yield from (f"{name} {flag}" for flag in option.opts + option.secondary_opts)
        if isinstance(one, click.Group):
            context = click.Context(one)
            for word in one.list_commands(context):
                yield from below(f"{name} {word}", one.get_command(context, word))

    for entry in distribution("edify-recovery").entry_points:
        loaded = entry.load()
        yield from below(entry.name, loaded) if isinstance(loaded, click.Command) else [entry.name]


def python_names(with_imported=False):
    def described(name, thing):
        yield name
        if inspect.isfunction(thing):
            for place, one in enumerate(inspect.signature(thing).parameters.values()):
                yield f"{name}({one.name}{'' if one.kind is one.KEYWORD_ONLY else f' at {place}'})"

    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name, thing in vars(module).items():
            is_own = getattr(thing, "__module__", "") == module.__name__
            is_offered = is_own or name in getattr(module, "__all__", ())
            if name[0] != "_" and (is_offered or with_imported):
                yield from described(f"{module.__name__}.{name}", thing)
                for member in dir(thing) if inspect.isclass(thing) else ():
                    is_builtin = hasattr(Exception, member) or hasattr(str, member)
                    if member == "__init__" or not (member[0] == "_" or is_builtin):
                        found = getattr(thing, member, None)
                        yield from described(f"{module.__name__}.{name}.{member}", found)


def reports(folder):
    """The exit status and the JSON fields of commands that are given the stored files."""

    def fields(value, path):
        yield path
        for key, inner in value.items() if isinstance(value, dict) else ():
            yield from fields(inner, f"{path}.{key}")
        for inner in value if isinstance(value, list) else ():
            yield from fields(inner, f"{path}[]")

    (folder / "script").write_text('nosuch("a");\n')
    for line in (
        "recovery status -d demo/device",
        "recovery status -d half-payload",
        "recovery ls -d demo/device -R /system",
        "edify check script",
        "edify run demo/update.zip",
        "ota inspect block.zip",
        "ota inspect ab.zip",
        "ota verify ab.zip --key key.x509.pem",
        "ota verify demo/update.zip --key key.x509.pem",
        "ota extract ab.zip -o extracted",
        "ota rehearse -d demo/device demo/update.zip --cuts=2",
    ):
        done = command(*line.split(), "--json", cwd=folder, check=False)
        yield f"{line}: exits with {done.returncode}"
        yield from fields(json.loads(done.stdout), f"{line}: ")


def image(numbers):
    """Each number gives a block of its own, which compresses well."""
    return b"".join(random.Random(number).randbytes(32) * 128 for number in numbers)


def with_damage(package, partition):
    """A copy of the A/B zip in which one byte of that partition's data is wrong."""
    content, xz_start = bytearray(package.read_bytes()), -1
    for _ in range(AB_PARTITIONS.index(partition) + 1):
        xz_start = content.index(b"\xfd7zXZ", xz_start + 1)
    content[xz_start + 100] ^= 1
    (copy := package.with_name("damaged.zip")).write_bytes(content)
    return copy


def store(folder):
    def run(line, check=True):
        return command(*line.split(), cwd=folder, check=check).stdout

    run("ota keygen key")
    run("recovery demo demo")
    for verb in "status", "ls -R /system":
        said = run(f"recovery {verb} -d demo/device --json")
        (folder / f"demo/{verb.split()[0]}.json").write_bytes(said)
    run("recovery pull -d demo/device /system demo/system")

    # Parts change places, so the update overwrites blocks that it needs.
    builds = {
        "old/system.img": image(range(60)),
        "new/system.img": image([*range(30, 60), *range(100, 110), *range(20)]),
        **{
            f"ab/{name}.img": image(range(n * 50, n * 50 + 32))
            for n, name in enumerate(AB_PARTITIONS)
        },
    }
    for name, data in builds.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(data)
    device = "--prop=ro.product.device=demo"
    init = f"recovery init --key key.x509.pem {device} {' '.join(SMALL)}"
    run(f"ota build -k key {device} --type block -i old new block.zip")
    run(f"{init} --partition=system=240K before")
    run("recovery push -d before old/system.img /dev/block/by-name/system")
    for point in itertools.count(1):
        shutil.rmtree(folder / "half-block", ignore_errors=True)
        run(f"ota rehearse -d before block.zip --replay install:{point}:kept --keep half-block")
        if (folder / "half-block/partitions/system.img").read_bytes() != builds["old/system.img"]:
            break

    run(f"ota build -k key {device} --prop=ro.build.date.utc=2 --type ab ab ab.zip")
    logical = (
        "--super=16M --group=main=4M --partition=system=128K:main --partition=vendor=128K:main"
    )
    run(f"{init} --prop=ro.build.date.utc=1 --ab --partition=boot=128K {logical} half-payload")
    damaged = with_damage(folder / "ab.zip", "vendor")
    run(f"update_engine_client -d half-payload --update --follow --payload={damaged}", check=False)

    shutil.rmtree(folder / "before")
    for path in damaged, *folder.rglob("*.pk8"):
        path.unlink()


if __name__ == "__main__":
    output = Path(__file__).resolve().with_name(sys.argv[1])
    with tempfile.TemporaryDirectory() as scratch:
        store(Path(scratch))
        archive = "--sparse", "--owner=0", "--group=0", "--sort=name", "-cJf", f"{output}.tar.xz"
        subprocess.run(["tar", *archive, "."], cwd=scratch, check=True)
        offered = {"flags": flags(), "python": python_names(), "reports": reports(Path(scratch))}
        listed = {kind: sorted(set(names)) for kind, names in offered.items()}
        Path(f"{output}.json").write_text(json.dumps(listed, indent=0) + "\n")
