"""Gives the full view its colours and symbols, for each kind of terminal."""

from dataclasses import dataclass, replace

# Name; foreground and background of 16 colours; monochrome; foreground and background of 256.
# Text keeps the terminal's own colours, so a light terminal works as well as a dark one.
PALETTE = [
    ("band", "black", "dark green", "standout", "h231", "h23"),
    ("band title", "black", "dark green", "standout", "h231,bold", "h23"),
    ("dim", "dark cyan", "default", "default", "h245", "default"),
    ("track", "dark cyan", "default", "default", "h239", "default"),
    ("strong", "default,bold", "default", "bold", "default,bold", "default"),
    ("busy", "light cyan", "default", "bold", "h38,bold", "default"),
    ("good", "light green", "default", "bold", "h41,bold", "default"),
    ("bad", "light red", "default", "bold", "h203,bold", "default"),
    ("good badge", "black", "dark green", "standout", "h16,bold", "h41"),
    ("bad badge", "white", "dark red", "standout", "h231,bold", "h160"),
    ("selected", "black", "dark cyan", "standout", "h231,bold", "h31"),
]


@dataclass(frozen=True)
class Symbols:
    """Each symbol is one column wide, but for `arrows` and `ellipsis`."""

    fill: str
    track: str
    rule: str
    gutter: str
    done: str
    failed: str
    current: str
    pending: str
    pointer: str
    separator: str
    arrows: str
    ellipsis: str


UNICODE = Symbols(
    fill="▆",
    track="▆",
    rule="─",
    gutter="│",
    done="✓",
    failed="✗",
    current="●",
    pending="○",
    pointer="▸",
    separator="·",
    arrows="↑↓",
    ellipsis="…",
)
# With no greys, the bar's track must differ from its fill in shape.
FEW_COLOURS = replace(UNICODE, fill="█", track="░")
# The kernel's built-in font is code page 437.
LINUX_CONSOLE = replace(
    FEW_COLOURS, done="√", failed="x", current="■", pending="·", pointer="»", ellipsis="..."
)
ASCII = Symbols(
    fill="#",
    track=".",
    rule="-",
    gutter="|",
    done="+",
    failed="x",
    current="*",
    pending="o",
    pointer=">",
    separator="|",
    arrows="Up/Down",
    ellipsis="...",
)


def symbols_for(terminal: str, *, utf8: bool, colours: int) -> Symbols:
    """A serial console says it is a vt100 or vt220, and may be read by anything."""
    if not utf8 or not terminal or terminal.startswith(("vt", "ansi")):
        return ASCII
    if terminal.startswith("linux"):
        return LINUX_CONSOLE
    return UNICODE if colours >= 256 else FEW_COLOURS
