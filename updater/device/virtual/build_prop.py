"""What an installed system would report if it booted."""

from updater.base.textfile import parse_properties
from updater.device.base import Device
from updater.device.files import is_io_error
from updater.errors import UpdaterError

_MOUNT_POINT = "/mnt/installed-system"


def read_build_prop(device: Device, partition: str) -> dict[str, str]:
    """Empty if the partition holds no file system that can be read here, or no build.prop."""
    try:
        device.mount(partition, _MOUNT_POINT, "auto", "ro")
        try:
            for path in "system/build.prop", "build.prop":  # system-as-root, and before
                if data := device.files.read_if_present(f"{_MOUNT_POINT}/{path}"):
                    found = parse_properties(data).items()
                    return {key: value for key, value in found if not key.startswith("ro.boot.")}
        finally:
            device.unmount(_MOUNT_POINT)
    except (OSError, UpdaterError) as error:
        if is_io_error(error):
            raise  # or the device would go on reporting the build that it had
    return {}
