import pytest

from edify.builtins import CORE
from edify.call import Observer
from edify.errors import ScriptAbort, UnknownFunctionError
from edify.evaluator import evaluate
from edify.parser import parse
from edify.registry import Arity, Registry, Releases
from edify.values import FALSE, MAX_VALUE_SIZE, TRUE, Blob

DEVICE = Registry()
DEVICE.include(CORE)
PROPERTIES = {"device": b"x", "date": b"200", "nul": b"a\0b"}


@DEVICE.function("getprop", "getprop(key)", Arity.of(1), Releases(2.2, 9))
def getprop(call):
    """Reads a property.

    Unset ones are empty.
    """
    return call.context.get(call.text(0), FALSE)


@DEVICE.function("mount", "mount(point, ...)", Arity.at_least(1))
def mount(call):
    point = call.texts()[0]
    return TRUE if point == "/ok" else call.fail(f"no volume {point}")


@DEVICE.function("blob", "blob()", Arity.of(0))
def blob(call):
    return Blob(b"")


@DEVICE.function("half", "half()", Arity.of(0))
def half(call):
    return b"x" * (MAX_VALUE_SIZE // 2)


def run(text, registry=DEVICE, **options):
    options.setdefault("stdout", [].append)
    return evaluate(parse(text.encode(), "script"), registry, PROPERTIES, **options)


def abort_of(text):
    with pytest.raises(ScriptAbort) as caught:
        run(text)
    return caught.value


NOT_DEMO = 'getprop(device) is "x", expected "demo"'
NO_VOLUME = "mount() failed: no volume /a"


@pytest.mark.parametrize(
    ("text", "notes"),
    [
        ("getprop(device) == demo || abort(no + getprop(unset))", [NOT_DEMO]),
        ("demo == getprop(device) || abort()", [NOT_DEMO]),
        ("getprop(device) != demo && abort()", [NOT_DEMO]),
        ("assert(getprop(device) == demo || mount(/a))", [NOT_DEMO, NO_VOLUME]),
        ("if getprop(device) == demo then a else mount(/b); abort() endif", [NOT_DEMO]),
        ("ifelse(mount(/ok) && mount(/a), a, abort())", [NO_VOLUME]),
        ("if !mount(/a) then abort() endif", [NO_VOLUME]),
        ("assert(getprop(device) != x)", ['getprop(device) is "x", expected anything else']),
        ("getprop(unset) || abort()", ['getprop(unset) is false ("")']),
        (
            "(!less_than_int(100, getprop(date))) || mount(/a) || abort()",
            ["getprop(date) is 200, expected at most 100", NO_VOLUME],
        ),
        (
            "assert(greater_than_int(getprop(date), 300))",
            ["getprop(date) is 200, expected more than 300"],
        ),
        (
            "assert(is_substring(demo, getprop(device)))",
            ['getprop(device) is "x", expected it to contain "demo"'],
        ),
        (
            "assert(getprop(device) == getprop(date))",
            ['getprop(device) is "x", expected "200" (from getprop(date))'],
        ),
        # What had no part in the abort is not offered as its cause.
        ("mount(/b); a == b; abort()", []),
        ("mount(/b) || a; mount(/a) || abort()", [NO_VOLUME]),
        ("assert(!mount(/b), a == b || c, mount(/a))", [NO_VOLUME]),
        ("(mount(/b) || a) && mount(/a) || abort()", [NO_VOLUME]),
        ("if getprop(device) == x then mount(/a) || abort() endif", [NO_VOLUME]),
    ],
)
def test_an_abort_says_what_led_to_it(text, notes):
    assert abort_of(text).notes == [f"line 1: {note}" for note in notes]


def test_an_abort_points_at_the_failed_condition():
    abort = abort_of('a;\nassert(a,\n  getprop(device) == "de\x1bmo");')
    assert (abort.exit_status, abort.line) == (7, 3)
    assert abort.message == 'assert failed: getprop(device) == "de\x1bmo"'
    assert "script:3:3" in str(abort)
    assert "\x1b" not in str(abort)


def test_the_notes_of_a_long_chain_are_capped():
    abort = abort_of(" || ".join(f"getprop(device) == d{n}" for n in range(100)) + " || abort()")
    assert len(abort.notes) == 13
    assert abort.notes[0] == "88 earlier reasons are left out"


@pytest.mark.parametrize("text", ["blob()", "a; blob()", "a && blob()", 'ifelse("", a, blob())'])
def test_a_blob_passes_through(text):
    assert run(text) == Blob(b"")


@pytest.mark.parametrize(
    "text", ["blob() + a", "blob() == a", "!blob()", "blob() || a", "getprop(blob())"]
)
def test_a_blob_is_no_string(text):
    assert abort_of(text).message == "expecting string, got value type 2"


def test_operators_cut_a_string_at_a_nul():
    assert run("getprop(nul)") == b"a\0b"
    assert run("getprop(nul) + c") == run("getprop(nul) || c") == b"a"


def test_a_string_cannot_grow_without_limit():
    assert "limit of 64 MiB" in abort_of("half() + half() + a").message


def test_unknown_functions_stop_the_script_before_it_starts():
    printed = []
    with pytest.raises(UnknownFunctionError) as caught:
        run('stdout(a);\n"" && mont(xq.zz(), mont())', stdout=printed.append)
    assert (caught.value.names, caught.value.line, printed) == (["mont", "xq.zz"], 2, [])
    assert 'did you mean "mount"?' in str(caught.value)


def test_a_wrong_count_aborts_only_when_reached_and_before_the_arguments():
    assert run("a || getprop()") == b"a"
    assert abort_of("getprop(abort(a), b)").message == "getprop() expects 1 arg, got 2"


@pytest.mark.parametrize(
    ("arity", "words", "accepted"),
    [
        (Arity.of(0), "no args", [0]),
        (Arity.of(1, 2), "1 or 2 args", [1, 2]),
        (Arity.of(3, 4, 5), "3-5 args", [3, 4, 5]),
        (Arity.at_least(4), "4+ args", [4, 5, 6]),
        (Arity.at_least(3, step=2), "3, 5, 7, ... args", [3, 5]),
    ],
)
def test_arities(arity, words, accepted):
    assert (str(arity), [count for count in range(7) if count in arity]) == (words, accepted)


def test_a_registry_keeps_what_a_manual_needs():
    function = DEVICE["getprop"]
    assert function.doc == "Reads a property.\n\nUnset ones are empty."
    assert (function.signature, str(function.releases)) == ("getprop(key)", "2.2 to 9")
    assert [release in function.releases for release in (2.1, 9, 10)] == [False, True, False]


def test_a_later_function_replaces_an_earlier_in_its_own_registry():
    mine = Registry()
    mine.include(CORE)
    mine.function("concat", "concat()", Arity.of(0))(lambda call: b"mine")
    assert (run("concat()", mine), run("concat()", CORE)) == (b"mine", b"")


def test_an_observer_sees_calls_in_order():
    seen = []

    class Recorder(Observer):
        def entered(self, call):
            seen.append(call.name)

        def returned(self, call, arguments, result):
            seen.append((arguments, result))

        def failed(self, call, reason):
            seen.append(reason)

    run("ifelse(mount(/a), b, c)", observer=Recorder())
    assert seen == ["ifelse", "mount", "no volume /a", ({0: b"/a"}, b""), ({0: b"", 2: b"c"}, b"c")]
