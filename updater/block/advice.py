"""What to tell someone whose source is not the one that an incremental was made from."""

from updater.package.metadata import PackageMetadata


def source_build(metadata: PackageMetadata) -> str:
    builds = " or ".join(metadata.alternatives("pre-build"))
    return f"the build {builds}" if builds else "the build that it was made from"


def needs_source_build(metadata: PackageMetadata) -> str:
    return (
        f"The package is incremental, and needs {source_build(metadata)}, unmodified: "
        "start from that build, or use a full package"
    )
