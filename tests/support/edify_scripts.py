"""Running scripts in the bare language, and making random ones."""

from hypothesis import strategies as st

from edify.builtins import CORE
from edify.errors import ScriptAbort, ScriptError
from edify.evaluator import evaluate
from edify.parser import parse
from edify.text import to_bytes


def outcome(source, registry=CORE):
    """How a script ends, its value or its message, and what it printed."""
    printed = []
    try:
        ending = "value", evaluate(parse(source, "script"), registry, None, stdout=printed.append)
    except ScriptAbort as abort:
        ending = "abort", to_bytes(abort.message)
    except ScriptError:
        ending = "syntax", b""
    return *ending, b"".join(printed)


_GAPS = st.sampled_from(["", " ", " ", "\n", "\t", "\n\n\n", " # note\n", "\n# line\n"])
_LITERALS = st.sampled_from(
    ["a", "7", '""', '""', '"a"', '"\\x41\\q#"', '"two\r\nlines"', '"\u201cq\u201d,\n"', "w" * 60]
)
_FORMS = [
    *(f"@{operator}@" for operator in (";", ";", ";;", "+", "==", "!=", "&&", "||")),
    *("@;", "!@", "(@)", " if @ then @ endif ", " if @ then @ else @ endif "),
    *(" assert(@,@)", " concat(,@,@,@)", " ifelse(@,@,@)", " stdout(@)", " abort(@)"),
]


@st.composite
def _expressions(draw, depth):
    if depth == 0 or draw(st.integers(0, 6)) == 6:
        return draw(_LITERALS)
    first, *rest = draw(st.sampled_from(_FORMS)).split("@")
    return first + "".join(
        draw(_GAPS) + draw(_expressions(depth - 1)) + draw(_GAPS) + part for part in rest
    )


# Scripts that parse, in any layout.
scripts = _expressions(4).map(str.encode)


@st.composite
def damaged_scripts(draw):
    source = draw(scripts)
    splinters = st.sampled_from([*(bytes([c]) for c in b'"();,#\r\0\\%'), "\u201d".encode()])
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(source)))
        patch = draw(splinters | st.binary(max_size=3))
        source = source[:at] + patch + source[at + draw(st.integers(0, 3)) :]
    return source
