import pytest

from edify.parser import parse
from otatools.contents.script_outline import outline_script


@pytest.mark.parametrize(
    ("guard", "needed"),
    [
        ('A == "x" || abort()', ["x"]),
        ('assert(A == "x" || A == "y")', ["x", "y"]),
        ('A != "x" && abort()', ["x"]),
        ('if !(A == "x") then abort() endif', ["x"]),
        ('A == "x" && abort()', []),
        ('if A == "x" || A == "y" then ui_print("no"); abort(); endif', []),
        ('assert(!(A == "x"))', []),
    ],
)
def test_a_value_that_a_guard_refuses_is_not_one_that_it_needs(guard, needed):
    script = parse(guard.replace("A", 'getprop("a")').encode(), "script")
    assert outline_script(script).properties == {"a": needed}
