"""The figures of docs/reference/performance.md, which also gives the method. Linux only."""

import os
import shutil
import statistics
import subprocess
import sys
import venv
from pathlib import Path
from shlex import quote

import click

from benchmarks.cases import CASES, Case, Side, other_builds
from benchmarks.inputs import Inputs
from benchmarks.timing import Sample, time_command
from updater.base.sizes import GIB, MIB, format_size

_PROJECT = Path(__file__).parent.parent
_PEERS = "android-payload-dumper", "liblp", "sdat2img-brotli"
_TOOLS = "brotli", "unzip", "xz", "openssl", "simg2img"
_PACKAGES = "android-sdk-libsparse-utils brotli openssl unzip xz-utils"
_PARTS = "ratios", "scaling", "builds", "merge", "programs", "formats"
_MOST_GROWTH, _MOST_MEMORY = 11, 200 * MIB


class Runner:
    def __init__(self, cache: Path) -> None:
        self._cache = cache
        scripts = cache / "venv/bin"
        self._environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTHON")}
        self._environment["PATH"] = f"{scripts}:{os.environ['PATH']}"

    def install(self) -> None:
        """As a user has it: not editable, with bytecode. The peers share the venv."""
        folder, source = self._cache / "venv", self._cache / "source"
        if not folder.exists():
            venv.create(folder, with_pip=True)
        shutil.rmtree(source, ignore_errors=True)  # a copy, as building leaves files behind
        shutil.copytree(_PROJECT, source, ignore=shutil.ignore_patterns(".*", "*.so"))
        shutil.rmtree(source / "build", ignore_errors=True)  # only the top one: otatools has one
        pip = [folder / "bin/pip", "install", "--quiet", source, *_PEERS]
        subprocess.run(pip, env=self._environment, check=True)

    def run(self, side: Side, check: bool) -> Sample:
        folder = self._cache / "run"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        time_command(f"{side.before} && sync", folder, self._environment)
        sample = time_command(side.timed, folder, self._environment)
        if check:
            time_command(side.check, folder, self._environment)
        shutil.rmtree(folder)
        return sample

    def in_turn(self, sides: list[Side], runs: int) -> list[list[Sample]]:
        """The samples of each side. Outputs are checked in the first round."""
        for side in sides:
            side.warm_up()
        rounds = [[self.run(side, check=not number) for side in sides] for number in range(runs)]
        return [list(samples) for samples in zip(*rounds, strict=True)]


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _heading(*cells: str) -> None:
    print()
    _row(*cells)
    print("|---" * len(cells) + "|")


def _median(samples: list[Sample]) -> float:
    return statistics.median(sample.seconds for sample in samples)


def _cost(samples: list[Sample]) -> str:
    cpu = statistics.median(sample.cpu_seconds for sample in samples)
    memory = max(sample.memory for sample in samples)
    return f"{_median(samples):.2f} s, {cpu:.2f} s, {memory / MIB:.0f} MiB"


def _verdict(is_met: bool) -> str:
    return "met" if is_met else "**not met**"


def ratios(runner: Runner, cases: list[Case], inputs: Inputs, runs: int) -> None:
    pairs = [[case.ours(inputs), case.theirs(inputs)] for case in cases]
    _heading(
        "Work", "Time, CPU, memory", "Against", "Time, CPU, memory", "Ratio", "Range", "Target"
    )
    for case, sides in zip(cases, pairs, strict=True):
        ours, theirs = runner.in_turn(sides, 1 if case.is_slow else runs)
        each = [mine.seconds / other.seconds for mine, other in zip(ours, theirs, strict=True)]
        ratio, spread = statistics.median(each), f"{min(each):.2f} to {max(each):.2f}"
        target = f"{case.target}, {_verdict(ratio <= case.target)}"
        _row(case.work, _cost(ours), case.against, _cost(theirs), f"{ratio:.2f}", spread, target)


def scaling(runner: Runner, cases: list[Case], cache: Path, runs: int) -> None:
    cases = [case for case in cases if case.scales]
    pairs = [[case.ours(Inputs(cache, scale)) for scale in case.scales] for case in cases]
    _heading("Work", "Time, CPU, memory", "At ten times the size", "Growth", "Time", "Memory")
    for case, (smaller, larger) in zip(cases, pairs, strict=True):
        [small] = runner.in_turn([smaller], 1 if case.is_slow else min(runs, 3))
        [large] = runner.in_turn([larger], 1)
        growth = _median(large) / _median(small)
        verdicts = _verdict(growth <= _MOST_GROWTH), _verdict(large[0].memory < _MOST_MEMORY)
        _row(case.work, _cost(small), _cost(large), f"{growth:.1f}", *verdicts)


def builds(runner: Runner, inputs: Inputs) -> None:
    sides = other_builds(inputs)
    _heading("`ota build`", "Time, CPU, memory")
    for name, side in sides.items():
        _row(name, _cost(*runner.in_turn([side], 1)))


def merge(runner: Runner, inputs: Inputs, folder: Path) -> None:
    from benchmarks.merge import system_sha256, updated_phone

    _heading("`update_engine_client --merge`", "Time, CPU, memory", "MB/s", "Memory")
    for size in 400 * MIB, 4 * GIB:
        shutil.rmtree(folder, ignore_errors=True)
        phone, digest = updated_phone(folder, inputs.key(), size)
        timed = f"update_engine_client -d {quote(str(phone.folder))} --merge"
        sample = runner.run(Side(timed), check=False)
        if system_sha256(phone) != digest:
            sys.exit("The merged partition is wrong")
        speed, verdict = size / sample.seconds / 1e6, _verdict(sample.memory < _MOST_MEMORY)
        _row(format_size(size), _cost([sample]), f"{speed:.0f}", verdict)
    shutil.rmtree(folder)


def programs(inputs: Inputs, folder: Path) -> None:
    from benchmarks.programs import host_and_sandbox

    _heading("Work", "On the host", "In the sandbox", "Ratio")
    for name, host, sandbox in host_and_sandbox(folder, inputs.key()):
        _row(name, f"{host:.2f} s", f"{sandbox:.2f} s", f"{sandbox / host:.1f}")


def formats() -> None:
    from benchmarks.formats import speeds

    _heading("Work", "Counting", "MB/s")
    for work, counted, speed in speeds():
        _row(work, counted, f"{speed / 1e6:.1f}")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option("-k", "words", multiple=True, help="Only the cases with this in their name.")
@click.option("--runs", type=click.IntRange(1), default=5, show_default=True)
@click.option(
    "--cache",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    default=Path.home() / ".cache/edify-recovery-benchmarks",
    show_default=True,
    help="For the inputs, the venv and the outputs. All parts together need 40 GB.",
)
def main(parts: tuple[str, ...], words: tuple[str, ...], runs: int, cache: Path) -> None:
    """Time this checkout against other tools, and print the tables. The default is all parts."""
    parts = parts or _PARTS
    cases = [case for case in CASES if not words or any(word in case.name for word in words)]
    if not cases:
        raise click.UsageError(f"the cases are {', '.join(case.name for case in CASES)}")
    if missing := [tool for tool in _TOOLS if not shutil.which(tool)]:
        sys.exit(f"Missing {', '.join(missing)}: apt-get install {_PACKAGES}")
    cache.mkdir(parents=True, exist_ok=True)
    runner = Runner(cache)
    if set(parts) - {"programs", "formats"}:
        runner.install()
    if "ratios" in parts:
        ratios(runner, cases, Inputs(cache), runs)
    if "scaling" in parts:
        scaling(runner, cases, cache, runs)
    if "builds" in parts:
        builds(runner, Inputs(cache))
    if "merge" in parts:
        merge(runner, Inputs(cache), cache / "merge")
    if "programs" in parts:
        programs(Inputs(cache), cache / "programs")
    if "formats" in parts:
        formats()


if __name__ == "__main__":
    main()
