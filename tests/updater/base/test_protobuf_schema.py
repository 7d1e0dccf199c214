import pytest
from hypothesis import given
from hypothesis import strategies as st

from updater.base.protobuf_schema import declare, parse
from updater.errors import PackageError, PatchError

SCHEMA = declare("""
    Partition
        1 name string required
        2 extents Extent repeated
        3 roots uint32 default=2
    Extent
        1 start uint64
""")
Partition = SCHEMA["Partition"]


def test_messages_have_protobufs_wire_format():
    message = Partition(name="a", extents=[{"start": 300}, {"start": 0}])
    assert message.SerializeToString() == bytes.fromhex("0a0161 120308ac02 12020800")


def test_an_absent_field_reads_as_its_default():
    message = parse(Partition, memoryview(b"\x0a\x01a"), "it")
    assert (message.name, message.roots, message.HasField("roots")) == ("a", 2, False)


def test_a_missing_required_field_is_named():
    with pytest.raises(PatchError, match="the header is damaged: it lacks name"):
        parse(Partition, b"", "the header", PatchError)


def test_a_string_must_be_utf8():
    with pytest.raises(PackageError, match="not valid protobuf"):
        parse(Partition, b"\x0a\x01\xff", "it")


def test_an_unknown_option_is_refused():
    with pytest.raises(ValueError, match="repeat"):
        declare("A\n1 b bool repeat")


@given(st.binary(max_size=24))
def test_any_bytes_give_a_message_or_our_error(data):
    try:
        message = parse(Partition, b"\x0a\x01a" + data, "it")
    except PackageError:
        return
    assert isinstance(message.name, str)
