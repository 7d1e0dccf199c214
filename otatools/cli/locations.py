"""The argument and options of commands that read a package from a path or a URL."""

import functools
import re
from typing import Any

import click

from recovery.cli.common import Callback, say

_HEADER = re.compile(r"([!#$%&'*+.^_`|~0-9A-Za-z-]+) *:(.*)")
_OUR_HEADERS = "range", "accept-encoding"
_EXISTING = click.Path(exists=True)


def existing_location(context: click.Context, parameter: click.Parameter, value: str) -> str:
    return value if "://" in value else str(_EXISTING.convert(value, parameter, context))


def location_options(function: Callback) -> Callback:
    """Adds PACKAGE, --header and --user-agent, passed as `package: str` and `request: Request`."""

    @click.argument("package", callback=existing_location)
    @click.option(
        "-H",
        "--header",
        "headers",
        multiple=True,
        metavar="'NAME: VALUE'",
        help="For a URL: a header to send, such as a cookie or a referer. May be repeated.",
    )
    @click.option("-A", "--user-agent", metavar="TEXT", help="For a URL: the User-Agent.")
    @functools.wraps(function)
    def with_request(headers: tuple[str, ...], user_agent: str | None, **others: Any) -> None:
        from otatools.contents.opening import Request

        sent = _http_headers(headers, user_agent)
        function(request=Request(http_headers=sent, on_wait=_say_waiting), **others)

    return with_request


def _say_waiting(why: str) -> None:
    say(f"waiting: {why}", err=True)


def _http_headers(headers: tuple[str, ...], user_agent: str | None) -> dict[str, str]:
    values = {}
    for number, text in enumerate(headers, 1):
        # The text is not shown, as it may be a secret.
        if not (match := _HEADER.fullmatch(text.strip())):
            message = f"header {number} is not one line of the form 'NAME: VALUE'"
            raise click.BadParameter(message, param_hint="--header")
        if match[1].lower() in _OUR_HEADERS:
            raise click.BadParameter(f"{match[1]} is set for each request", param_hint="--header")
        values[match[1].title()] = match[2].strip()
    return values if user_agent is None else values | {"User-Agent": user_agent}
