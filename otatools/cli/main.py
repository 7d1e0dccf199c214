"""The `recovery`, `edify` and `ota` commands of a PC."""

from recovery.cli.main import DEVICE_COMMANDS, LazyGroup

recovery = LazyGroup(
    "recovery",
    "Android's recovery mode, on a virtual device or on this machine. Start with `recovery demo`.",
    {"otatools.cli": "demo init mkramdisk", "recovery.cli": DEVICE_COMMANDS},
)
edify = LazyGroup(
    "edify",
    "Start, check, run and format updater-scripts and flashable zips.",
    {"otatools.cli": "new check run phones fmt eval lsp"},
)
ota = LazyGroup(
    "ota",
    "Sign, verify, take apart, pack, build and rehearse update packages.",
    {"otatools.cli": "keygen sign verify inspect extract pack build target-files rehearse"},
)
