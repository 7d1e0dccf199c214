"""The functions that a made-up vendor's updater adds. See docs/guides/vendor-functions.md."""

from updater.functions.vendor import TRUE, Arity, Blob, Context, DeviceCall, Registry, Value

FUNCTIONS: Registry[Context] = Registry()


@FUNCTIONS.function("acme.verify_baseband", "acme.verify_baseband(version, ...)", Arity.at_least(1))
def verify_baseband(call: DeviceCall) -> Value:
    """Returns "t" if the device has one of these basebands, else ""."""
    found = call.context.device.properties().get("ro.baseband", "")
    if found in call.texts():
        return TRUE
    return call.fail(f'the baseband is "{found}"')


@FUNCTIONS.function("acme.write_radio", "acme.write_radio(image)", Arity.of(1))
def write_radio(call: DeviceCall) -> Value:
    """Writes a blob to the radio partition, and returns "t". A failure aborts."""
    image = call.value(0)
    if not isinstance(image, Blob):
        call.abort("acme.write_radio() needs a blob", "package_extract_file(entry) gives one")
    with call.context.device.open_partition("radio", writable=True) as partition:
        partition.write(0, image.data)
        partition.sync()
    return TRUE
