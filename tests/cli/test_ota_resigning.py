"""`ota sign --payload`, and the forms that a key may have."""

import json
import zipfile
from pathlib import Path

import pytest

from keys.generate import generate_key
from keys.trust import parse_trust_store
from tests.support.commands import needs, run
from tests.support.firmware import extract, sparse, tree
from tests.support.payloads import Part, Payload, full, noise
from tests.support.signing import flip
from updater.base.source import BytesSource
from updater.package.ota_metadata_pb2 import OtaMetadata
from updater.package.payload.container import read_payload_metadata

METADATA = "META-INF/com/android/metadata"
BOOT, SYSTEM = noise(4), noise(40, 1)
LISTS = {
    "ota-property-files": "payload_metadata.bin:1:1,payload.bin:1:1,care_map.pb:1:1,metadata:1:1  ",
    "ota-streaming-property-files": "payload.bin:1:1,payload_properties.txt:1:1,metadata.pb:1:1",
}
UNKNOWN_FIELD = b"\xf8\x7f\x07"


@pytest.fixture(autouse=True)
def _own_key(tmp_path, in_scratch):
    generate_key(tmp_path / "mine", algorithm="ec")


@pytest.fixture(scope="module")
def payload(release_key):
    def edit(manifest):
        manifest.dynamic_partition_metadata.groups.add(
            name="main", size=50 * 4096, partition_names=["system"]
        )
        manifest.MergeFromString(UNKNOWN_FIELD)

    return Payload(release_key, full("boot", BOOT), full("system", SYSTEM, "REPLACE_XZ"), edit=edit)


def vendor_ota(payload, data=None):
    """Zipped again by a user, so that even the payload is deflated."""
    properties = "".join(
        f"{key}={value}\n" for key, value in payload.headers(POWERWASH="1").items()
    )
    lines = {"ota-type": "AB", "pre-device": "demo", "post-timestamp": "1900000000", **LISTS}
    entries = {
        METADATA: "".join(f"{key}={value}\n" for key, value in lines.items()),
        f"{METADATA}.pb": OtaMetadata(wipe=True, property_files=LISTS).SerializeToString(),
        "META-INF/com/android/otacert": "the vendor's",
        "META-INF/CERT.RSA": "the vendor's",
        "care_map.pb": "system 2,0,40",
        "payload.bin": data or payload.data,
        "payload_properties.txt": properties,
        "secondary/payload.bin": payload.data,
    }
    with zipfile.ZipFile("ota.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return "ota.zip"


def sign(*options, status=0):
    return run("ota", "sign", "ota.zip", "-k", "mine", "-o", "new.zip", *options, status=status)


def test_signing_only_the_zip_warns_of_what_it_leaves(payload):
    vendor_ota(payload)
    report = json.loads(sign("--json").stdout)
    assert (report["payload_signed"], report["output"]) == (False, "new.zip")
    assert "signature of its own" in report["warning"]
    assert "puts payload_metadata.bin at offset 1" in report["warning"]


def test_everything_that_the_old_key_touched_is_made_again(payload):
    vendor_ota(payload)
    sign("--payload")
    report = json.loads(run("ota", "verify", "new.zip", "-k", "mine", "--json").stdout)
    assert report["payload_signer"] == report["signer"]
    whole = Path("new.zip").read_bytes()
    with zipfile.ZipFile("new.zip") as archive:
        read = archive.read
        assert "META-INF/CERT.RSA" not in archive.namelist()
        [certificate] = parse_trust_store(read("META-INF/com/android/otacert"), "otacert")
        assert certificate.fingerprint == report["signer"]["fingerprint"]
        assert read("payload_properties.txt").endswith(b"POWERWASH=1\n")
        head = read_payload_metadata(BytesSource(read("payload.bin")))
        assert head.signed.endswith(UNKNOWN_FIELD)
        protobuf = OtaMetadata.FromString(read(f"{METADATA}.pb"))
        text = dict(line.split("=") for line in read(METADATA).decode().splitlines())
        assert (protobuf.wipe, text["pre-device"]) == (True, "demo")
        wanted = {Path(name).name: read(name) for name in reversed(archive.namelist())}
        wanted["payload_metadata.bin"] = head.signed + head.signature
        tree(".", {"secondary.bin": read("secondary/payload.bin")})
    for key, old in LISTS.items():
        places = [word.split(":") for word in text[key].split(",")]
        assert (text[key], len(places)) == (protobuf.property_files[key], old.count(",") + 1)
        for name, offset, size in places:
            assert whole[int(offset) :][: int(size)] == wanted[name]
    run("ota", "verify", "secondary.bin", "-k", "mine")


@needs("img2simg", "payload-dumper")
def test_replaced_images_reach_a_device_and_another_tool(payload):
    vendor_ota(payload)
    new = {"boot": noise(5, 7), "system": noise(8, 8) + bytes(8192)}
    tree(".", {"boot.img": new["boot"], "system.img": sparse(new["system"])})
    said = sign("--payload", "--replace", "boot=boot.img", "--replace", "system=system.img").text
    assert all(words in said for words in ("avbroot", "care_map.pb is left out", "holds it"))
    run("payload-dumper", "new.zip", "-o", "theirs")
    assert {name: Path(f"theirs/{name}.img").read_bytes() for name in new} == new
    run(
        "recovery",
        "init",
        "phone",
        "--ab",
        "--key",
        "mine",
        "--prop=ro.product.device=demo",
    )
    run("recovery", "install", "-d", "phone", "new.zip")
    run("recovery", "pull", "-d", "phone", "/dev/block/by-name/boot_b", "pulled")
    assert Path("pulled").read_bytes().startswith(new["boot"])


@pytest.mark.parametrize(
    ("replacement", "cause"), [("odm=big", "it has boot, system"), ("system=big", "group main")]
)
def test_an_image_that_has_no_place_is_refused(payload, replacement, cause):
    vendor_ota(payload)
    tree(".", {"big": noise(51)})
    assert cause in sign("--payload", "--replace", replacement, status=1).text
    assert "needs --payload" in sign("--replace", replacement, status=2).text
    assert not Path("new.zip").exists()


def test_an_incremental_is_signed_but_not_changed(release_key):
    part = Part("boot", BOOT, BOOT).add("SOURCE_COPY", [(0, 4)], [(0, 4)])
    vendor_ota(Payload(release_key, part))
    tree("old", {"boot.img": BOOT})
    assert "needs a full one" in sign("--payload", "--replace", "boot=old/boot.img", status=1).text
    sign("--payload")
    assert extract("new.zip", "-s", "old", "-p", "boot")["made"] == {"boot": BOOT}


def test_a_damaged_payload_gets_no_signature(payload):
    vendor_ota(payload, flip(payload.data, payload.data_start + 9))
    assert "data for boot" in sign("--payload", status=1).text
    assert not Path("new.zip").exists()


@needs("openssl")
def test_a_key_in_pem_goes_by_the_same_names_everywhere(payload):
    run(
        *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=me"),
        *("-keyout", "ota.key", "-out", "ota.crt"),
    )
    key, certificate = Path("ota.key").read_text(), Path("ota.crt").read_text()
    tree(".", {"both.pem": (certificate + key).replace("\n", "\r\n").encode("utf-16")})
    vendor_ota(payload)
    for name in "ota", "ota.key", "ota.crt", "both.pem":
        run("ota", "sign", "ota.zip", "--payload", "-k", name, "-o", "new.zip")
        run("ota", "verify", "new.zip", "-k", name)
    Path("ota.crt").unlink()
    assert (
        "certificate of ota.key"
        in run("ota", "sign", "ota.zip", "-k", "ota.key", "-o", "x", status=1).text
    )
