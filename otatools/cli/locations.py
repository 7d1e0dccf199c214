"""The argument and options of commands that read a package from a path or a URL."""

import re

import click

from recovery.cli.common import F, say

_HEADER = re.compile(r"([!#$%&'*+.^_`|~0-9A-Za-z-]+) *:(.*)")
_OUR_HEADERS = "range", "accept-encoding"
_EXISTING = click.Path(exists=True)


def existing_location(context: click.Context, parameter: click.Parameter, value: str) -> str:
    return value if "://" in value else str(_EXISTING.convert(value, parameter, context))


def package_argument(function: F) -> F:
    """Adds PACKAGE, passed as `package: str`."""
    return click.argument("package", callback=existing_location)(function)


def http_options(function: F) -> F:
    """Adds --header and --user-agent, passed as `headers` and `user_agent` for `http_headers`."""
    header = click.option(
        "-H",
        "--header",
        "headers",
        multiple=True,
        metavar="'NAME: VALUE'",
        help="For a URL: a header to send, such as a cookie or a referer. May be repeated.",
    )
    agent = click.option("-A", "--user-agent", metavar="TEXT", help="For a URL: the User-Agent.")
    return header(agent(function))


def say_waiting(why: str) -> None:
    say(f"waiting: {why}", err=True)


def http_headers(headers: tuple[str, ...], user_agent: str | None) -> dict[str, str]:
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
