"""Rules for the transfer lists and op lists that a script hands to the updater."""

from collections.abc import Iterator

from edify.findings import Finding, error
from edify.statements import constant_argument
from edify.syntax import FunctionCall, Script
from updater.behaviours import Updater
from updater.check.contents import PackageContents
from updater.effects import extracted_entry
from updater.errors import PackageError


def broken_lists(
    script: Script, calls: list[FunctionCall], package: PackageContents, updater: Updater
) -> Iterator[Finding]:
    """Each list is read once, though an incremental verifies it before it applies it."""
    seen = set()
    for call in calls:
        is_transfer = call.name in ("block_image_update", "block_image_verify")
        if not is_transfer and call.name != "update_dynamic_partitions":
            continue
        for node in call.arguments[1:2] if is_transfer else call.arguments[:1]:
            name = extracted_entry(node)
            if name is None or name not in package or name in seen:
                continue
            seen.add(name)
            code = "transfer-list" if is_transfer else "op-list"
            try:
                if not is_transfer:
                    _check_op_list(package, name)
                elif problem := _check_transfer_list(package, name, call, updater):
                    hint = "build the package for that release, or give it a newer update-binary"
                    yield error(script, node.span, "android-release", f"{name}: {problem}", hint)
            except PackageError as damage:
                hint = f"{call.name}() fails on it"
                yield error(script, node.span, code, f"{name}: {damage}", hint)


def _check_transfer_list(
    package: PackageContents, name: str, call: FunctionCall, updater: Updater
) -> str | None:
    """Raises for what no updater takes, and returns what this one does not."""
    from updater.block.transfer_list import MAX_LIST_SIZE, parse_transfer_list

    plan = parse_transfer_list(package.head(name, MAX_LIST_SIZE + 1))
    new_data, patch_data = (constant_argument(call, index) or "" for index in (2, 3))
    patches_end = max((sum(one.patch) for one in plan.transfers if one.patch), default=0)
    needs = {new_data: 0 if new_data.endswith(".br") else plan.new_data_size}
    for entry, size in (needs | {patch_data: patches_end}).items():
        if plan.declared_blocks and entry in package and package.size(entry) < size:
            raise PackageError(f"it needs {size} bytes of {entry}, which has {package.size(entry)}")
    return updater.list_problem(plan.version, new_data)


def _check_op_list(package: PackageContents, name: str) -> None:
    from updater.images.super.op_list import MAX_OP_LIST_SIZE, parse_op_list
    from updater.images.super.outline import outline_after

    after = outline_after(parse_op_list(package.head(name, MAX_OP_LIST_SIZE + 1)))
    for group, limit in after.groups.items():
        size = sum(after.sizes[one] or 0 for one, its in after.group_of.items() if its == group)
        if limit and size > limit:
            raise PackageError(f"the partitions of {group} take {size} bytes, and it holds {limit}")
