"""The demo's key, device and package, made from the sources in examples/demo."""

from pathlib import Path

from keys.generate import generate_key
from keys.signing import SigningKey, key_paths, sign_package
from updater.base.atomic_output import atomic_output
from updater.device.virtual.create import create_device
from updater.device.virtual.spec import DeviceSpec
from updater.errors import UpdaterError
from updater.package.zip_writer import zip_folder

SOURCES = Path(__file__).parent / "demo_package"
_PROPERTIES = {
    "ro.product.device": "demo",
    "ro.build.fingerprint": "example/demo/demo:14/DEMO.1/1:user/release-keys",
    "ro.build.date.utc": "1700000000",
}


def prepare_demo(folder: Path) -> tuple[Path, Path]:
    """Fills a new or empty folder. Returns the device and the signed package."""
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise UpdaterError(f"{folder} is not empty; give the demo a new folder")
    key, device, package = folder / "key", folder / "device", folder / "update.zip"
    generate_key(key)
    certificate = key_paths(key)[1]
    trust_stores = {certificate.name: certificate.read_bytes()}
    create_device(device, DeviceSpec(properties=_PROPERTIES, trust_stores=trust_stores))
    unsigned = folder / "unsigned.zip"
    zip_folder(SOURCES, unsigned)
    with atomic_output(package) as output:
        sign_package(unsigned, SigningKey.load(key), output)
    unsigned.unlink()
    return device, package
