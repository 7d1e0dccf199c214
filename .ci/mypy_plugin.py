"""Makes mypy refuse a call whose arguments it has stopped checking.

In a list or dict of classes whose constructors differ, mypy infers only `type` or `ABCMeta` for an
item. Even in strict mode it lets such a value be called with any arguments.
"""

from mypy.plugin import Plugin

_BARE_CLASSES = "builtins.type.__call__", "abc.ABCMeta.__call__", "enum.EnumMeta.__call__"


class CheckedCalls(Plugin):
    def get_method_hook(self, fullname):
        return _refuse if fullname in _BARE_CLASSES else None


def _refuse(context):
    message = "This call is unchecked. Annotate the callee as Callable[[...], X] or type[X]"
    context.api.fail(message, context.context)
    return context.default_return_type


def plugin(_version):
    return CheckedCalls
