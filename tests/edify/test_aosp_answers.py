"""Model-written scripts, each with the answer that AOSP's own edify gave."""

import json
from pathlib import Path

import pytest

from edify.errors import ScriptSyntaxError
from edify.formatter import format_script
from edify.parser import parse
from tests.support.edify_scripts import outcome

LINES = Path(__file__).with_name("aosp_answers.jsonl").read_bytes().splitlines()
CASES = {case["name"]: case for case in map(json.loads, LINES)}


def answer(case):
    result = case.get("value_hex", case.get("message_hex", ""))
    return case["outcome"], bytes.fromhex(result), bytes.fromhex(case.get("stdout_hex", ""))


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_androids(name):
    assert outcome(bytes.fromhex(CASES[name]["script_hex"])) == answer(CASES[name])


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name]["outcome"] != "syntax"])
def test_formatting_keeps_the_answer_or_refuses_a_dropped_tail(name):
    source = bytes.fromhex(CASES[name]["script_hex"])
    if name == "bytes/utf16_no_bom":
        assert format_script(source, name).source == b"ab;\n"
    elif parse(source, name).ignored:
        with pytest.raises(ScriptSyntaxError, match="ignores the rest"):
            format_script(source, name)
    else:
        assert outcome(format_script(source, name).source) == answer(CASES[name])
