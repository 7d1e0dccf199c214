"""`ota inspect` on a signed package that lies in something else."""

import json

import pytest

from tests.support.commands import needs, run
from tests.support.devices import BY_NAME
from tests.support.firmware import piped, tarred, tree, zipped

WRAPPED = {
    "rom.tar": lambda data: tarred({"ota.zip": data}),
    "rom.zip": lambda data: zipped({"ota.zip": data}),
    "ota.zip.gz": lambda data: piped(data, "gzip"),
    "ota.zip": lambda data: data,
}


@needs("zip", "tar", "gzip")
@pytest.mark.parametrize("name", WRAPPED)
def test_the_signature_is_that_of_the_package(phone, in_scratch, name):
    package = phone.package(
        f'package_extract_file("boot.img", "{BY_NAME}boot");', {"boot.img": "k"}
    )
    tree(".", {name: WRAPPED[name](package.read_bytes())})
    report = json.loads(run("ota", "inspect", name, "--json").stdout)
    assert (report["signature"], bool(report["signer"])) == ("signed", True)
    assert "ota.zip" in report["signature_of"]
    assert (report["signature_of"] == name) == (name == "ota.zip")
