import pytest

from edify.diagnosis import ignored_text
from edify.errors import ScriptSyntaxError
from edify.parser import parse

MISTAKES = [
    (b"a();\r\nb();\r\n", "crlf", 1, 5, "CRLF"),
    (b"# one\ra();\r", "crlf", 1, 1, "`edify fmt`"),
    (b"\xef\xbb\xbfa();", "bom", 1, 1, "BOM"),
    ("a();".encode("utf-16"), "utf-16", 1, 1, "UTF-16"),
    ("a();".encode("utf-16-be"), "utf-16", 1, 1, "`edify fmt`"),
    ("a(\u201cx\u201d);".encode(), "curly-quotes", 1, 3, "`edify fmt`"),
    ("a(\u201cx\u201d);".encode("cp1252"), "curly-quotes", 1, 3, "curly"),
    ('a("x\u201d);\nb("y");'.encode(), "curly-quotes", 1, 5, "curly"),
    (b"a();\n# end", "last-comment", 2, 1, "newline"),
    (b'a();\nb("x);\nc("y");\n', "missing-quote", 2, 3, "no closing quote"),
    (b'a("x, "y", "z");\nb("c");', "missing-quote", 1, 3, "no closing quote"),
    (b'a("x", y z");\nb("c");', "missing-quote", 1, 8, "no opening quote"),
    (b'a("x);', "missing-quote", 1, 3, "no closing quote"),
    (b'a("say "hi" now");', "stray-quote", 1, 8, '\\"'),
    (b'a("x")\n\n# note\nb("y");', "missing-semicolon", 1, 7, 'missing ";"'),
    (b'a("two\nlines")\nb();', "missing-semicolon", 2, 8, 'missing ";"'),
    (b'ui_print "x";', "missing-semicolon", 1, 9, "parentheses"),
    (b'a("x" "y");', "missing-comma", 1, 6, 'missing ","'),
    (b'a("x";\nb();\nc();\n', "unclosed", 1, 2, "never closed"),
    (b'a("x"\nb();\n', "unclosed", 1, 2, "never closed"),
    (b"if a then b(; endif", "unexpected", 1, 13, 'unexpected ";"'),
    (b"if a then b(c; endif", "unclosed", 1, 12, "never closed"),
    (b"a;\nif b then\n  c;\nd;\n", "unclosed", 2, 1, 'no "endif"'),
    (b"if a == b\n  c;\nendif", "missing-then", 1, 10, '"then"'),
    (b"if a then\n  b;\nfi;\nc;", "unexpected", 3, 1, '"fi" is not a keyword'),
    (b"a(1);\nb(%SIZE%);", "placeholder", 2, 3, "%SIZE%"),
    (b"a;\n// some words\nb;", "foreign-comment", 2, 1, '"#"'),
    (b"#!/sbin/sh\necho hi\n", "shell-script", 2, 6, "update-binary"),
    (b"a(by-name)", "bad-character", 1, 5, "double quotes"),
    (b"a = b", "bad-character", 1, 3, '"=="'),
    (b"a\xc2\xa0+ b", "bad-character", 1, 2, "no-break space"),
    (b'a("x\0");', "nul", 1, 5, "NUL"),
    (b"a());", "unexpected", 1, 4, 'unexpected ")"'),
    (b"#MAGISK\n", "empty", 1, 1, "no statement"),
]


@pytest.mark.parametrize(("source", "code", "line", "column", "words"), MISTAKES)
def test_a_mistake_is_named_where_it_starts(source, code, line, column, words):
    with pytest.raises(ScriptSyntaxError) as caught:
        parse(source, "updater-script")
    error = caught.value
    assert (error.mistake.code, error.line, error.column) == (code, line, column)
    assert words in str(error)
    assert f"updater-script:{line}:{column}\n" in str(error)
    assert error.exit_status == 6


@pytest.mark.parametrize(
    ("source", "code"),
    [(b'a; "b;\nc;', "missing-quote"), (b"a;\0b;", "nul"), (b"a\0b\0", "utf-16"), (b"a; \n", None)],
)
def test_a_tail_that_android_drops_is_found(source, code):
    mistake = ignored_text(parse(source, "s"))
    assert (mistake and mistake.code) == code
