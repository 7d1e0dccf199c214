"""How to test a flashable zip from pytest. PACKAGE may be a zip, a folder or a script."""

from pathlib import Path

from recovery.testing import check, run

PACKAGE = Path(__file__).parent / "demo"


def test_it_has_no_findings():
    assert check(PACKAGE) == []


def test_it_installs():
    with run(PACKAGE, stubs={"sleep": "0"}) as result:
        assert result.success, result
        assert result.warnings == []
        assert result.partitions["boot"] == "written"
        assert b"ro.build.id=DEMO.2" in result.read("/system/build.prop")
        assert result.info("/system/bin/ping").mode == 0o750


def test_it_refuses_another_phone():
    with run(PACKAGE, props={"ro.product.device": "other"}) as result:
        assert result.status == 7
        assert result.files == {}
