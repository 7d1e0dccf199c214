"""Each file system, in each type of package, through each command."""

import json

import pytest

from keys.signing import key_paths
from tests.support.builds import as_lines, metadata_of, noise, properties, prose, write_tree
from tests.support.commands import needs, run
from tests.support.devices import BY_NAME
from tests.support.images import ext4_image
from updater.base.sizes import MIB


def make_image(path, tree, file_system):
    """Returns the bytes that a partition should hold."""
    if file_system == "erofs":
        run("mkfs.erofs", "-zlz4", path, tree)
    elif file_system == "f2fs":
        path.write_bytes(bytes(64 * MIB))
        run("mkfs.f2fs", "-q", path)
        run("sload.f2fs", "-f", tree, path, status=None)
    else:
        ext4_image(path, tree, size="3M")
    raw = path.read_bytes()
    if file_system == "sparse":
        run("img2simg", path.rename(tree.with_suffix(".raw")), path)
    return raw


@pytest.fixture(
    scope="module",
    params=[
        pytest.param("ext4", marks=needs("mke2fs", "debugfs")),
        pytest.param("sparse", marks=needs("mke2fs", "debugfs", "img2simg")),
        pytest.param("erofs", marks=needs("mkfs.erofs", "fsck.erofs")),
        pytest.param("f2fs", marks=needs("mkfs.f2fs", "sload.f2fs")),
    ],
)
def builds(request, tmp_path_factory):
    """Two folders with a system.img alone, so that only its build.prop names the build."""
    folder, raw = tmp_path_factory.mktemp(request.param), {}
    for number in 1, 2:
        padding = "# so that EROFS compresses the file\n" * 300
        files = {"build.prop": as_lines(properties(number)) + padding, "same": noise(50_000)}
        tree = write_tree(folder / f"tree{number}", files | {"text": prose(30_000, number)})
        (build := folder / f"build{number}").mkdir()
        raw[build] = make_image(build / "system.img", tree, request.param)
    return raw


@pytest.mark.parametrize("kind", ["block", "ab"])
def test_a_full_package_and_an_incremental(builds, kind, release_key, make_phone, tmp_path):
    (old, old_image), (new, new_image) = builds.items()
    full, delta = tmp_path / "full.zip", tmp_path / "delta.zip"
    build = "ota", "build", "-k", release_key, "--type", kind
    run(*build, old, full)
    run(*build, "--verify", "-i", old, new, delta)
    stated = metadata_of(delta)
    assert (stated["pre-build-incremental"], stated["post-build-incremental"]) == ("1", "2")

    run("ota", "verify", delta, "--key", key_paths(release_key)[1])
    run("edify", "check", delta)
    assert json.loads(run("ota", "inspect", delta, "--json").stdout)["kind"] == kind
    run("ota", "extract", full, "-o", tmp_path / "old")
    run("ota", "extract", delta, "--source", tmp_path / "old", "-o", tmp_path / "new")
    assert (tmp_path / "old/system.img").read_bytes() == old_image
    assert (tmp_path / "new/system.img").read_bytes() == new_image

    trial = json.loads(run("edify", "run", delta, "--source", full, "--json").stdout)
    assert "/system/text" in json.dumps(trial["files"])

    phone = make_phone({"system": 64 * MIB}, properties=properties(0), ab=kind == "ab")
    for package in full, delta:
        phone("install", package)
        if kind == "ab":
            phone("slot", "--mark-successful")
    assert phone.read(BY_NAME + ("system_a" if kind == "ab" else "system")).startswith(new_image)
    assert phone.status()["properties"]["ro.build.version.incremental"] == "2"


def test_a_file_package_is_refused_for_want_of_files(builds, release_key, tmp_path):
    arguments = "-k", release_key, "--type", "file", next(iter(builds)), tmp_path / "update.zip"
    assert "SYSTEM" in run("ota", "build", *arguments, status=1).text
