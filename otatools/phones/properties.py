"""Properties that follow from others, so that changing one leaves a phone that makes sense."""

from collections.abc import Mapping

from updater.releases import release_of

SDK = "ro.build.version.sdk"
RELEASE = "ro.build.version.release"
ABI = "ro.product.cpu.abi"
DEVICE = "ro.product.device"
PRODUCT = "ro.build.product"
_NAMES = DEVICE, PRODUCT, "ro.product.name", "ro.product.model", "ro.product.vendor.device"
# A stock phone is a kind of phone, so it leaves these open for a package to ask for.
OF_THE_MODEL = (
    *_NAMES,
    "ro.build.fingerprint",
    "ro.build.version.incremental",
    "ro.build.date.utc",
)

_SDK_LEVELS = range(1, 100)
_ABI_LISTS_FROM = 5
_WHOLE_NUMBERS_FROM = 9
# Bionic's name for the CPU, and the ABIs of 64 and of 32 bits that it runs.
_CPUS = {
    "arm64-v8a": ("arm64", "arm64-v8a", "armeabi-v7a,armeabi"),
    "armeabi-v7a": ("arm", "", "armeabi-v7a,armeabi"),
    "x86_64": ("x86_64", "x86_64", "x86"),
    "x86": ("x86", "", "x86"),
}
ABI_OF_CPU = {cpu: abi for abi, (cpu, _, _) in _CPUS.items()}


def of_release(release: float) -> dict[str, str]:
    levels = (level for level in _SDK_LEVELS if (release_of({SDK: str(level)}) or 0) >= release)
    text = str(int(release)) if release >= _WHOLE_NUMBERS_FROM else f"{release:.1f}"
    return {SDK: str(next(levels, _SDK_LEVELS[-1])), RELEASE: text}


def overridden(base: Mapping[str, str], given: Mapping[str, str]) -> dict[str, str]:
    """A new release brings its SDK level, and the other way round."""
    release = release_of(given)
    implied = of_release(release) if release and release != release_of(base) else {}
    return {**base, **implied, **given}


def completed(given: Mapping[str, str], system_as_root: bool) -> dict[str, str]:
    """Adds the properties that repeat the model, the build and the CPU."""
    name = given.get(DEVICE) or given.get(PRODUCT) or "virtual"
    brand, build = given.get("ro.product.brand", "virtual"), given.get("ro.build.id", "STOCK")
    variant = f"{given.get('ro.build.type', 'user')}/{given.get('ro.build.tags', 'test-keys')}"
    derived = dict.fromkeys(_NAMES, name) | {
        "ro.build.display.id": build,
        "ro.build.version.incremental": "0",
        "ro.build.version.codename": "REL",
        "ro.build.fingerprint": f"{brand}/{name}/{name}:{given.get(RELEASE)}/{build}/0:{variant}",
        "ro.build.system_root_image": str(system_as_root).lower(),
    }
    if cpu := _CPUS.get(given.get(ABI, "")):
        derived["ro.bionic.arch"], wide, narrow = cpu
        if (release_of(given) or _ABI_LISTS_FROM) >= _ABI_LISTS_FROM:
            everything = ",".join(filter(None, (wide, narrow)))
            derived |= {f"{ABI}list": everything, f"{ABI}list64": wide, f"{ABI}list32": narrow}
        elif "," in narrow:
            derived[f"{ABI}2"] = narrow.rpartition(",")[2]
    return derived | dict(given)
