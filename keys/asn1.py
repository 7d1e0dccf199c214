"""As much of X.509 (RFC 5280) and PKCS#7 (RFC 5652) as recovery looks at.

What a phone skips is `Any` here, so oddities in those fields are no reason to refuse a package
and are copied byte for byte. pyasn1-modules has the full schemas, but takes 100 ms to import.
"""

from typing import Any

from pyasn1.codec.der import decoder
from pyasn1.error import PyAsn1Error
from pyasn1.type import namedtype, tag, univ


class Asn1Error(Exception):
    """The bytes are not of the structure asked for."""


def decode(data: bytes, schema: Any) -> Any:
    """Decodes the value at the start of `data`."""
    try:
        return decoder.decode(data, asn1Spec=schema)[0]
    except (PyAsn1Error, OverflowError, ValueError, TypeError, RecursionError) as error:
        raise Asn1Error from error


def _sequence(**fields: Any) -> Any:
    """Returns a SEQUENCE. The fields whose schema is in a list are optional."""
    named = [
        namedtype.OptionalNamedType(name, *schema)
        if isinstance(schema, list)
        else namedtype.NamedType(name, schema)
        for name, schema in fields.items()
    ]
    return univ.Sequence(componentType=namedtype.NamedTypes(*named))


def _context(number: int) -> tag.Tag:
    return tag.Tag(tag.tagClassContext, tag.tagFormatConstructed, number)


def _set_of(schema: Any) -> Any:
    return univ.SetOf(componentType=schema)


def _tagged_set(number: int) -> Any:
    return _set_of(univ.Any()).subtype(implicitTag=_context(number))


RAW_SEQUENCE: Any = univ.SequenceOf(componentType=univ.Any())
ALGORITHM = _sequence(oid=univ.ObjectIdentifier(), parameters=[univ.Any()])
NAME = univ.SequenceOf(
    componentType=_set_of(_sequence(oid=univ.ObjectIdentifier(), value=univ.Any()))
)
CERTIFICATE = _sequence(body=RAW_SEQUENCE, algorithm=ALGORITHM, signature=univ.Any())

_SIGNER = _sequence(
    version=univ.Integer(),
    identifier=univ.Any(),
    digest_algorithm=ALGORITHM,
    signed_attributes=[_tagged_set(0)],
    signature_algorithm=ALGORITHM,
    signature=univ.OctetString(),
    unsigned_attributes=[_tagged_set(1)],
)
_SIGNED_DATA = _sequence(
    version=univ.Integer(),
    digest_algorithms=_set_of(ALGORITHM),
    content=_sequence(oid=univ.ObjectIdentifier(), data=[univ.Any()]),
    certificates=[_tagged_set(0)],
    revocations=[_tagged_set(1)],
    signers=_set_of(_SIGNER),
)
CONTENT_INFO = _sequence(
    oid=univ.ObjectIdentifier(), signed_data=_SIGNED_DATA.subtype(explicitTag=_context(0))
)
