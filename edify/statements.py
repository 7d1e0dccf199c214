"""Which calls a script makes for their effect alone."""

from collections.abc import Iterator

from edify.syntax import And, FunctionCall, If, Node, Or, Sequence


def discarded_calls(root: Node) -> Iterator[FunctionCall]:
    """The calls whose result nothing looks at, so that a failure of theirs goes unnoticed."""
    pending = [(root, True)]
    while pending:
        node, discarded = pending.pop()
        if discarded and isinstance(node, FunctionCall):
            yield node
        if isinstance(node, Sequence):
            pending += [(operand, True) for operand in node.operands[:-1]]
            pending.append((node.operands[-1], discarded))
        else:
            first_result = _first_child_that_is_the_result(node)
            pending += [
                (child, discarded and index >= first_result)
                for index, child in enumerate(node.children)
            ]


def _first_child_that_is_the_result(node: Node) -> int:
    if isinstance(node, If) or (isinstance(node, FunctionCall) and node.name == "ifelse"):
        return 1
    return len(node.children) - isinstance(node, And | Or)
