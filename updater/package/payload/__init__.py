"""payload.bin, the container of an A/B update (CrAU, major version 2).

    header | manifest | metadata signature | the operations' data | payload signature

The header and the manifest together are "the metadata", which the first signature covers. The
second covers the metadata and the data, but neither signature. Offsets in the manifest count from
the start of the data.

container.py reads the outline, manifest.py has the protobuf, signatures.py makes and checks
both signatures, headers.py reads payload_properties.txt, and locate.py finds a payload in a zip.
"""
