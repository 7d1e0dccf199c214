from tests.support.signing import plain_zip
from updater.base.source import BytesSource
from updater.package.archive import Archive
from updater.package.metadata import METADATA_ENTRY, PackageMetadata, read_metadata


def metadata_of(files):
    return read_metadata(Archive(BytesSource(plain_zip(files)), "a.zip"))


def test_a_package_may_have_none():
    metadata = metadata_of({"a": b""})
    assert metadata == {}
    assert metadata.installed_properties() == {}


def test_the_installed_build():
    text = (
        b"pre-device=a | b\r\npost-build=x/y/a:14/ID/7:user/keys\r\npost-timestamp=1700000000\r\n"
        b"post-build-incremental=7\r\npost-sdk-level=34\r\npost-security-patch-level=2024-01-05\r\n"
    )
    metadata = metadata_of({METADATA_ENTRY: text})
    assert metadata.alternatives("pre-device") == ["a", "b"]
    assert metadata.installed_properties() == {
        "ro.build.fingerprint": "x/y/a:14/ID/7:user/keys",
        "ro.build.date.utc": "1700000000",
        "ro.build.version.incremental": "7",
        "ro.build.version.sdk": "34",
        "ro.build.version.security_patch": "2024-01-05",
    }


def test_each_model_gets_its_own_fingerprint():
    metadata = PackageMetadata({"post-build": "x/y/a:14/I|x/y/b:14/I"})
    assert metadata.installed_properties("b") == {"ro.build.fingerprint": "x/y/b:14/I"}
    assert metadata.installed_properties() == {"ro.build.fingerprint": "x/y/a:14/I"}
