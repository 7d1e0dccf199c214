"""What an installed system would report if it booted."""

from updater.device.base import Device
from updater.device.files import is_io_error
from updater.errors import UpdaterError
from updater.images.build_prop import system_properties

_MOUNT_POINT = "/mnt/installed-system"


def read_build_prop(device: Device, partition: str) -> dict[str, str]:
    """Finds no properties if the partition has no readable file system, or no build.prop."""
    try:
        device.mount(partition, _MOUNT_POINT, "auto", "ro")
        try:
            found = system_properties(
                lambda path: device.files.read_if_present(f"{_MOUNT_POINT}/{path}")
            )
            return {key: value for key, value in found.items() if not key.startswith("ro.boot.")}
        finally:
            device.unmount(_MOUNT_POINT)
    except (OSError, UpdaterError) as error:
        if is_io_error(error):
            raise  # or the device would go on reporting the build that it had
    return {}
