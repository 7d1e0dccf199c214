import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.commands import run
from updater.base.protobuf import parse
from updater.errors import PackageError, PatchError
from updater.package.payload.manifest import PartitionUpdate


def test_an_absent_field_reads_as_its_default():
    message = parse(PartitionUpdate, memoryview(b"\x0a\x01a"), "it")
    assert (message.partition_name, message.fec_roots, message.HasField("fec_roots")) == (
        "a",
        2,
        False,
    )


def test_a_missing_required_field_is_named():
    with pytest.raises(PatchError, match="the header is damaged: it lacks partition_name"):
        parse(PartitionUpdate, b"", "the header", PatchError)


def test_a_string_must_be_utf8():
    with pytest.raises(PackageError, match="not valid protobuf"):
        parse(PartitionUpdate, b"\x0a\x01\xff", "it")


@given(st.binary(max_size=24))
def test_any_bytes_give_a_message_or_our_error(data):
    try:
        message = parse(PartitionUpdate, b"\x0a\x01a" + data, "it")
    except PackageError:
        return
    assert isinstance(message.partition_name, str)


def test_another_librarys_manifest_loads_in_the_same_process_and_agrees():
    program = """
from payload_dumper.update_metadata_pb2 import DeltaArchiveManifest as Theirs
from updater.package.payload.manifest import Manifest
operation = {"type": 4, "src_extents": [{"num_blocks": 2}], "data_offset": 0}
fields = {"partitions": [{"partition_name": "a", "operations": [operation]}]}
assert Theirs(**fields).SerializeToString() == Manifest(**fields).SerializeToString()
"""
    run(sys.executable, "-c", program)
