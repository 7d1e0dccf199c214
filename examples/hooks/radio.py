"""A device's own steps: ota build --hooks examples/hooks/radio.py -k KEY TARGET OUT.zip

Refuses a bootloader that the build does not list, and flashes the radio when it has changed.
"""

from edify.build import call, equals, or_

RADIO = "RADIO/radio.img"


def assertions(package):
    """Runs on the device before anything is written."""
    for line in package.target.tree.lines("OTA/android-info.txt"):
        key, _, versions = line.partition("=")
        if key == "require version-bootloader":
            running = call("getprop", "ro.bootloader")
            accepted = [equals(running, version) for version in versions.split("|")]
            yield or_(*accepted, call("abort", f"This build needs bootloader {versions}."))


def install_end(package):
    """Runs after the partitions are written. It may run again after a power cut."""
    radio = package.target.tree.read(RADIO)
    old = package.source and package.source.tree
    if old and old.has_file(RADIO) and old.read(RADIO) == radio:
        return
    package.add("radio.img", radio)
    yield 'ui_print("Writing radio...");'
    write = call("package_extract_file", "radio.img", package.device_path("radio"))
    yield or_(write, call("abort", "Failed to write the radio."))
