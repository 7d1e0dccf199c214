"""What is compared with what. Each side is shell, run in an empty folder."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from shlex import quote, split

from benchmarks.inputs import PROPERTIES, Inputs
from otatools.build.job import PackageType
from updater.base.host_io import read_chunks

_PROPS = " ".join(f"--prop {key}={value}" for key, value in PROPERTIES.items())
_SDAT2IMG = (
    # Its command would decompress in Python first. This is the part that is sdat2img.
    "python -c 'from sdat2img_brotli.main import run_sdat2img_logic as run; "
    'run("system.transfer.list", "system.new.dat", "system.img")\''
)


@dataclass(frozen=True)
class Side:
    timed: str
    before: str = ":"
    check: str = ":"  # fails unless the output is right

    def warm_up(self) -> None:
        """Reads the files that it names into the page cache."""
        for word in split(self.timed):
            path = Path(word.removeprefix("--payload="))
            for file in (path, *path.glob("*.img")) if path.is_absolute() else ():
                if file.is_file():
                    with file.open("rb") as stream:
                        deque(read_chunks(stream), maxlen=0)


@dataclass(frozen=True)
class Case:
    name: str
    work: str
    against: str
    target: float  # our time over theirs, at most
    ours: Callable[[Inputs], Side]
    theirs: Callable[[Inputs], Side]
    scales: tuple[float, ...] = (1, 10)  # the two sizes that show how its time grows
    is_slow: bool = False  # is run once


def _q(path: object) -> str:
    return quote(str(path))


def _image(inputs: Inputs, build: str = "new") -> str:
    return _q(inputs.images(build) / "system.img")


def _certificate(inputs: Inputs) -> str:
    return _q(f"{inputs.key()}.x509.pem")


def _device(inputs: Inputs, *more: str) -> str:
    options = f"--key {_certificate(inputs)} {_PROPS} --partition system={inputs.size}"
    return " ".join(["recovery init device", options, *more])


def _holds_image(inputs: Inputs, path: str) -> str:
    return f"cmp {path} {_image(inputs)}"


def _extracting(package: Path, inputs: Inputs) -> Side:
    return Side(f"ota extract {_q(package)} -o out", check=_holds_image(inputs, "out/system.img"))


def extract_payload(inputs: Inputs) -> Side:
    return _extracting(inputs.payload(), inputs)


def payload_dumper(inputs: Inputs) -> Side:
    dump = f"payload-dumper {_q(inputs.payload())} -o out 2>&1"
    return Side(dump, check=_holds_image(inputs, "out/system.img"))


def _updating(package: Path, inputs: Inputs, before: str = ":") -> Side:
    update = f"update_engine_client -d device --update --follow --payload={_q(package)}"
    check = _holds_image(inputs, "device/partitions/system_b.img")
    return Side(update, f"{_device(inputs, '--ab')} && {before}", check)


def engine(inputs: Inputs) -> Side:
    return _updating(inputs.payload(), inputs)


def engine_incremental(inputs: Inputs) -> Side:
    push = f"recovery push -d device {_image(inputs, 'old')} /dev/block/by-name/system_a"
    return _updating(inputs.incremental_payload(), inputs, push)


def hash_image(inputs: Inputs) -> Side:
    return Side(f"openssl dgst -sha256 {_image(inputs)}")


def extract_blocks(inputs: Inputs) -> Side:
    return _extracting(inputs.block(), inputs)


def sdat2img(inputs: Inputs) -> Side:
    steps = f"unzip -q {_q(inputs.block())} && brotli -d system.new.dat.br && {_SDAT2IMG}"
    return Side(steps, check=_holds_image(inputs, "system.img"))


def extract_super(inputs: Inputs) -> Side:
    return _extracting(inputs.sparse_super(), inputs)


def lpunpack(inputs: Inputs) -> Side:
    steps = f"simg2img {_q(inputs.sparse_super())} super.raw && lpunpack super.raw"
    return Side(steps, check=_holds_image(inputs, "system.img"))


def install_blocks(inputs: Inputs) -> Side:
    check = _holds_image(inputs, "device/partitions/system.img")
    return Side(f"recovery install -d device {_q(inputs.block())}", _device(inputs), check)


def brotli(inputs: Inputs) -> Side:
    unzip, check = f"unzip -q {_q(inputs.block())}", _holds_image(inputs, "system.img")
    return Side("brotli -d system.new.dat.br && sync", unzip, f"{_SDAT2IMG} && {check}")


def _patching(source: str, label: str, scales: tuple[float, ...]) -> Case:
    def ours(inputs: Inputs) -> Side:
        push = f"recovery push -d device {_image(inputs, source)} /dev/block/by-name/system"
        install = f"recovery install -d device {_q(inputs.incremental(source))}"
        check = _holds_image(inputs, "device/partitions/system.img")
        return Side(install, f"{_device(inputs)} && {push}", check)

    name, work = f"install-incremental-{source}", f"`recovery install`, {label}"
    return Case(name, work, "Our full install", 1.5, ours, install_blocks, scales)


def _holds_files(inputs: Inputs, folder: str) -> str:
    return f"diff -rq {folder} {_q(inputs.files() / 'SYSTEM')}"


def install_files(inputs: Inputs) -> Side:
    check = f"recovery pull -d device /system out && {_holds_files(inputs, 'out')}"
    return Side(f"recovery install -d device {_q(inputs.file_based())}", _device(inputs), check)


def unzip(inputs: Inputs) -> Side:
    return Side(f"unzip -q {_q(inputs.file_based())} && sync", check=_holds_files(inputs, "system"))


def _verifying(name: str, kind: PackageType, label: str, target: float, option: str = "") -> Case:
    def ours(inputs: Inputs) -> Side:
        return Side(f"ota verify {option} {_q(inputs.noise(kind))} --key {_certificate(inputs)}")

    def theirs(inputs: Inputs) -> Side:
        return Side(f"openssl dgst -sha256 {_q(inputs.noise(kind))}")

    command = f"ota verify {option}".strip()
    work = f"`{command}`, 2 GiB, {label}"
    return Case(name, work, "`openssl dgst -sha256`", target, ours, theirs, scales=(0.1, 1))


def build_payload(inputs: Inputs) -> Side:
    build = f"ota build --type ab -k {_q(inputs.key())} {_PROPS} {_q(inputs.images())} ab.zip"
    check = f"payload-dumper ab.zip -o out 2>&1 && {_holds_image(inputs, 'out/system.img')}"
    return Side(build, check=check)


def other_builds(inputs: Inputs) -> dict[str, Side]:
    """Those that no other tool makes. Each is checked by extracting it."""
    old, check = _q(inputs.images("old")), _holds_image(inputs, "out/system.img")
    build = f"ota build -k {_q(inputs.key())} {_PROPS} {_q(inputs.images())} ota.zip --type"
    kinds = {
        "Full block": "block",
        "Incremental block": f"block -i {old}",
        "Incremental A/B": f"ab -i {old}",
    }
    extract = f"ota extract ota.zip -o out --source {old}"
    return {
        name: Side(f"{build} {kind}", check=f"{extract} && {check}") for name, kind in kinds.items()
    }


def xz(inputs: Inputs) -> Side:
    check = f"xz -dc -T2 out.xz | {_holds_image(inputs, '-')}"
    return Side(f"xz -6 -T2 -c {_image(inputs)} > out.xz", check=check)


def _checking(name: str, lines: int, label: str, target: float) -> Case:
    def ours(inputs: Inputs) -> Side:
        return Side(f"edify check {_q(inputs.script(lines))}")

    theirs, against = Side("python -c 'import lark'"), "Starting Python and importing lark"
    return Case(name, f"`edify check`, {label}", against, target, ours, lambda _: theirs, ())


def run_on_phone(inputs: Inputs) -> Side:
    run = f"edify run --phone android9 {_q(inputs.stock_script(50))} > out"
    return Side(run, check="grep -q '^Files: 49 added' out")


def check_for_phone(inputs: Inputs) -> Side:
    return Side(f"edify check {_q(inputs.stock_script(50))}")


# fmt: off
CASES = [
    Case("extract-payload", "`ota extract`, full payload", "android-payload-dumper",
         0.5, extract_payload, payload_dumper),
    Case("engine", "The engine, the same payload", "android-payload-dumper",
         0.52, engine, payload_dumper),
    Case("engine-incremental", "The engine, an incremental", "`openssl dgst -sha256` of the image",
         2.5, engine_incremental, hash_image, scales=()),
    Case("extract-block", "`ota extract`, full block OTA", "`unzip`, `brotli -d`, sdat2img",
         0.7, extract_blocks, sdat2img),
    Case("extract-super", "`ota extract`, sparse super", "`simg2img`, liblp's `lpunpack`",
         0.7, extract_super, lpunpack),
    Case("install-block", "`recovery install`, full block OTA", "`brotli -d`, `sync`",
         1.15, install_blocks, brotli),
    _patching("old", "block incremental", scales=()),
    _patching("blanked", "incremental, many files moved", scales=(1, 10)),
    _patching("halved", "incremental, all files moved", scales=()),
    Case("install-files", "`recovery install`, 5,000 files", "`unzip`, `sync`",
         1.3, install_files, unzip),
    _verifying("verify-block", PackageType.BLOCK, "block OTA", 1.15),
    _verifying("verify-ab", PackageType.AB, "A/B OTA", 1.6),
    _verifying("verify-ab-quick", PackageType.AB, "A/B OTA", 1.15, "--quick"),
    _checking("check-short", 50, "50 lines", 2),
    _checking("check-long", 9900, "750 kB", 15),
    Case("run-phone", "`edify run`, 50 lines on a stock phone", "`edify check` of the script",
         4, run_on_phone, check_for_phone, scales=()),
    Case("build", "`ota build --type ab`, full", "`xz -6 -T2`",
         1.1, build_payload, xz, scales=(0.1, 1), is_slow=True),
]
# fmt: on
