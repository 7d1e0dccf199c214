"""How a request gets to a server: its proxy and its credentials. Nothing is sent from here."""

import base64
import ipaddress
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from urllib.parse import unquote_to_bytes

from urllib3 import HTTPHeaderDict
from urllib3.exceptions import LocationParseError
from urllib3.util import Url, parse_url

DIRECT = "direct://"  # Android's word for no proxy

_PRIVATE_HEADERS = "Authorization", "Cookie", "Host"


class ProxyAddressError(Exception):
    """The message leaves the address out, as it may hold a password."""


def proxy_for(url: Url, chosen: str | None) -> Url | None:
    """Returns the chosen proxy, or the one that the environment's *_proxy variables give."""
    address = chosen or _proxy_of_environment(url)
    if not address or address.lower().startswith(DIRECT):
        return None
    try:
        proxy = parse_url(address if "://" in address else f"http://{address}")
    except LocationParseError:
        proxy = Url()
    if not proxy.host:
        raise ProxyAddressError("the proxy's address is malformed")
    if proxy.scheme not in ("http", "https"):
        raise ProxyAddressError(
            f"the proxy is {proxy.scheme}://, and only http:// and https:// proxies work. "
            "To go without it, put the host in no_proxy"
        )
    return proxy


def headers_for(url: Url, first: Url, given: Mapping[str, str]) -> HTTPHeaderDict:
    """`first` has led to `url`. Only the first server gets its own credentials."""
    headers = HTTPHeaderDict({"User-Agent": "edify-recovery"})
    for name, value in given.items():
        headers[name] = value
    if _origin(url) != _origin(first):
        for name in _PRIVATE_HEADERS:
            headers.discard(name)
    if login := url.auth or (first.auth if _origin(url) == _origin(first) else None):
        headers.setdefault("Authorization", basic_credentials(login))
    return headers


def basic_credentials(login: str) -> str:
    """Encodes the `user:password` of a URL."""
    user, _, password = login.partition(":")
    pair = unquote_to_bytes(user) + b":" + unquote_to_bytes(password)
    return f"Basic {base64.b64encode(pair).decode()}"


def without_login(url: Url) -> str:
    return url._replace(auth=None, fragment=None).url


def _proxy_of_environment(url: Url) -> str | None:
    proxies = urllib.request.getproxies_environment()
    if _is_exempt(url, proxies.get("no", "")):
        return None
    return proxies.get(url.scheme or "") or proxies.get("all")


def _is_exempt(url: Url, no_proxy: str) -> bool:
    """An entry is `*`, a domain with its subdomains and perhaps a port, or a network."""
    host = (url.host or "").strip("[]").rstrip(".")
    for entry in no_proxy.lower().replace(",", " ").split():
        with suppress(ValueError):
            if ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip("[]"), strict=False):
                return True
        domain = entry.removesuffix(f":{_origin(url)[2]}").lstrip("*.").strip("[]")
        if entry == "*" or (domain and f".{host}".endswith(f".{domain}")):
            return True
    return False


def _origin(url: Url) -> tuple[str | None, str | None, int]:
    return url.scheme, url.host, url.port or (443 if url.scheme == "https" else 80)
