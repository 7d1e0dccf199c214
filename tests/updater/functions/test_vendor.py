import sys
import tomllib
from pathlib import Path

import pytest

from docs.make_functions import PAGE, page
from updater.base.sizes import MIB
from updater.check.script import check_script
from updater.functions.registry import all_functions
from updater.functions.vendor import PLUGIN_GROUP, PluginError
from updater.pipe import Verb

EXAMPLE = Path(__file__).parents[3] / "examples" / "plugin"
HEADER = "from updater.functions.vendor import *\nFUNCTIONS = Registry()\n"


@pytest.fixture
def install_plugin(tmp_path, monkeypatch):
    """Lays a module out as pip would, with the entry point of the example."""

    def install(source):
        project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
        ((name, target),) = project["entry-points"][PLUGIN_GROUP].items()
        info = tmp_path / "site" / "acme_edify-1.0.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text("Name: acme-edify\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[{PLUGIN_GROUP}]\n{name} = {target}\n")
        (info.parent / "acme_edify.py").write_text(source)
        monkeypatch.syspath_prepend(info.parent)

    yield install
    sys.modules.pop("acme_edify", None)


def test_a_stub_evaluates_its_arguments_and_is_listed_once(phone):
    script = 'ui_print(x.check(ui_print("argument"), package_extract_file("a")));\nx.check();'
    run = phone.run_script(script, {"a": "blob"}, stubs={"x.check": "1", "unused": "t"})
    assert (run.status, run.printed) == (0, ["argument", "1"])
    assert run.sent(Verb.SKIPPED) == ['x.check() is a stub that returns "1" (line 1)']


def test_the_example_plugin(install_plugin, make_phone):
    install_plugin((EXAMPLE / "acme_edify.py").read_text())
    phone = make_phone({"radio": MIB}, properties={"ro.baseband": "v2"})
    script = 'assert(acme.verify_baseband({})); acme.write_radio(package_extract_file("r"));'
    refused = phone.run_script(script.format("v1"), {"r": "radio"})
    assert refused.status == 7
    assert 'the baseband is "v2"' in refused.explanation
    assert phone.run_script(script.format("v1, v2"), {"r": "radio"}).status == 0
    assert phone.read("/dev/block/by-name/radio").startswith(b"radio\0")
    assert [one.code for one in check_script(b"acme.write_radio()", "s")] == ["argument-count"]


@pytest.mark.parametrize(
    ("source", "words"),
    [("import not_there", "ModuleNotFoundError"), ("FUNCTIONS = {}", "must name a Registry")],
)
def test_a_broken_plugin_is_named_and_stops_only_scripts_that_may_need_it(
    install_plugin, phone, source, words
):
    install_plugin(source)
    assert phone.run_script("ui_print(a)").status == 0
    run = phone.run_script("acme.f()")
    assert run.status == 6
    assert words in run.explanation
    with pytest.raises(PluginError, match="uninstall acme-edify"):
        check_script(b"acme.f()", "s")


@pytest.mark.parametrize(
    ("body", "words"), [("1 / 0", "raised ZeroDivisionError"), ("'t'", "returned str")]
)
def test_a_plugins_bug_aborts_the_script(install_plugin, phone, body, words):
    install_plugin(f"{HEADER}FUNCTIONS.function('f', 'f()', Arity.of(0))(lambda call: {body})")
    run = phone.run_script("f()")
    assert run.status == 7
    assert f"f() of the plug-in acme {words}" in run.explanation


def test_the_reference_page_has_not_drifted():
    assert PAGE.read_text(encoding="utf-8") == page(), "run: python -m docs.make_functions"
    assert all(function.doc for function in all_functions().values())
