import json
import os
import re
from pathlib import Path

import pytest

from otatools.authoring.settings import read_settings, settings_for
from recovery import testing
from tests.support.commands import run
from tests.support.devices import write_zip
from updater.errors import UpdaterError
from updater.package.layout import UPDATER_SCRIPT

PAGE = Path(__file__).parents[3] / "docs/reference/edify-toml.md"
EXAMPLE = re.search(r"(?s)```toml\n(.*?)```", PAGE.read_text())[1]
PHONE = 'format = 1\nbase = "android9"\n'


@pytest.fixture
def package(tmp_path):
    (tmp_path / "mod" / UPDATER_SCRIPT).parent.mkdir(parents=True)
    script = 'ui_print(vendor.f() + getprop("ro.product.device")); set_perm(0, 0, 0755, "/tmp");'
    (tmp_path / "mod" / UPDATER_SCRIPT).write_text(script)
    return tmp_path / "mod"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_manuals_example(tmp_path, encoding):
    (tmp_path / "edify.toml").write_text(EXAMPLE, encoding, newline="\r\n")
    settings = read_settings(tmp_path / "edify.toml")
    assert settings[1:5] == (9, "twrp", "android9", ("unchecked-write",))
    assert settings.stubs == {"msm.boot_update": "1"}
    assert settings.properties == {"ro.product.device": "bacon"}


def test_check_and_run_take_it_and_options_outrank_it(package):
    (package / "edify.toml").write_text(
        'android = 9\nphone = "android4"\nignore = "layout"\n'
        'stubs = { vendor.f = "is " }\nproperties.ro.product.device = "bacon"\n'
    )
    assert [one.code for one in testing.check(package)] == ["android-release"]
    assert "1 ignored (with " in run("edify", "check", package, "--android=4.4").text
    assert "vendor.f" in run("edify", "check", package, "--no-config", status=1).text
    report = json.loads(run("edify", "run", package, "--android=4.4", "--json").stdout)
    assert (report["phone"], report["printed"][0]) == ("android4", "is bacon")
    with testing.run(package, props={"ro.product.device": "other"}, android=4.4) as result:
        assert result.printed[0] == "is other"


def test_where_it_is_looked_for(package, tmp_path):
    archive = write_zip(tmp_path / "p.zip", "a", {"edify.toml": "android = 5"})
    assert settings_for(archive).file is None
    (tmp_path / "edify.toml").write_text("android = 6")
    places = archive, package, package / UPDATER_SCRIPT
    assert [settings_for(path).android for path in places] == [6, 6, 6]
    (package / "edify.toml").write_text("android = 7")
    assert [settings_for(path).android for path in places] == [6, 7, 7]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ignores = []", "did you mean ignore?"),
        ("[props]", "did you mean properties?"),
        ('ignore = ["unmonted"]', 'did you mean "unmounted"?'),
        ('recovery = "twpr"', "did you mean twrp?"),
        ('phone = "andriod9"', "Did you mean android9?"),
        ("phone = android9", "needs quotes"),
        ("phone = “android9”", "curly quotes"),
        ('android = "pie"', "4.4 or 14"),
        ('[properties]\nphone = "android9"', "move it above"),
        ("stubs = 3", "list of names"),
        ("format = 2", "upgrade"),
        ('source = "/"', "unknown key 'source'"),
        ("#" * 70_000, "limit of 64 KiB"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named(package, text, words):
    (package / "edify.toml").write_text(text)
    with pytest.raises(UpdaterError, match=rf"edify\.toml.*{re.escape(words)}"):
        testing.check(package)


@pytest.mark.parametrize(
    ("name", "own_phone"),
    [
        ("../outer.toml", ""),
        ("{outside}/outer.toml", ""),
        ("link/outer.toml", ""),
        ("own.toml", 'format = 1\nbase = "../outer.toml"'),
        ("own.toml", PHONE + '[files]\n"/system/a" = { from = "link/outer.toml" }'),
    ],
)
def test_it_cannot_reach_outside_the_package(package, tmp_path, name, own_phone):
    (tmp_path / "outer.toml").write_text(PHONE)
    (package / "link").symlink_to(tmp_path)
    (package / "own.toml").write_text(own_phone)
    (package / "edify.toml").write_text(f'phone = "{name.format(outside=tmp_path)}"')
    with pytest.raises(UpdaterError, match=r"outside the package|in or below"):
        settings_for(package).one_phone()


def test_a_phones_file_is_taken_only_from_inside_the_package(package, tmp_path):
    for folder in package, tmp_path:
        (folder / "own.toml").write_text(PHONE)
        (folder / "edify.toml").write_text('phone = "own.toml"')
    assert settings_for(package).one_phone().name == "own.toml"
    with pytest.raises(UpdaterError, match="--config"):
        settings_for(write_zip(tmp_path / "p.zip", "a"))


def test_a_link_that_leads_out_is_refused_and_a_pipe_is_not_opened(package, tmp_path):
    (tmp_path / "other.toml").write_text("")
    (package / "edify.toml").symlink_to(tmp_path / "other.toml")
    with pytest.raises(UpdaterError, match="leads out"):
        settings_for(package)
    (package / "edify.toml").unlink()
    os.mkfifo(package / "edify.toml")
    assert settings_for(package).file is None
