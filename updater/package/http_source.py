"""A file on a web server, read at any offset with Range requests.

A read asks for just its bytes, unless `expect` has announced a longer run, which then takes one
request. A connection that drops or stalls is made again from the byte where it stopped. Only
failures in a row count towards the limit, so a slow and flaky link still finishes.
"""

import itertools
import re
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urljoin

import urllib3
from urllib3 import exceptions
from urllib3.util import Url, parse_url

from updater.package import http_route
from updater.package.address import public_name
from updater.package.http_patience import (
    MAX_RETRY_AFTER,
    PassingError,
    Patience,
    pause_before,
    seconds_asked,
)
from updater.package.payload.errors import ErrorCode, PayloadError

MAX_REDIRECTS = 10

_PASSING_STATUSES = frozenset({408, 429, 500, 502, 503, 504})
_EXPIRED_STATUSES = frozenset({400, 401, 403, 404, 410})
_PAUSE_WORTH_TELLING = 10  # times the first
_CONTENT_RANGE = re.compile(r"bytes (?:(\d{1,20})-(\d{1,20})|\*)/(\d{1,20}|\*)", re.ASCII)
_CHECK_AUTHORIZATION = (
    "Check the password or the AUTHORIZATION header, and that the link has not expired"
)
_ADVICE = {
    401: _CHECK_AUTHORIZATION,
    403: _CHECK_AUTHORIZATION,
    404: "Check the address",
    407: "Give the proxy as http://USER:PASSWORD@HOST:PORT",
}


@dataclass
class _Stream:
    response: urllib3.BaseHTTPResponse
    position: int
    end: int | None  # None if the server has not said


class HttpSource:
    def __init__(
        self,
        url: str,
        headers: Mapping[str, str] | None = None,
        *,
        proxy: str | None = None,
        retries: int | None = None,
        on_wait: Callable[[str], None] = lambda _why: None,
        timeout: float = 30.0,
        first_pause: float = 0.2,
    ) -> None:
        """`proxy` outranks the environment's, and `retries` the limit for any kind of failure.

        `timeout` is for each silence. `on_wait` is told of a pause that a person would notice.
        """
        self._url = self._redirected_url = url
        self._headers = headers or {}
        self._chosen_proxy = proxy
        self._retries = retries
        self._on_wait = on_wait
        self._timeout = timeout
        self._first_pause = first_pause
        self._pools: dict[Url | None, urllib3.PoolManager] = {}  # by proxy
        self._proxy: Url | None = None  # of the latest request
        self._has_answered = False
        self._lock = threading.Lock()
        self._aborted = threading.Event()
        self._stream: _Stream | None = None
        self._size: int | None = None
        self._expected = range(0)

    @property
    def size(self) -> int:
        if self._size is None:
            self.read(0, 1)
        if self._size is None:
            raise self._failure("the server does not tell the file's size")
        return self._size

    def expect(self, offset: int, length: int) -> None:
        self._expected = range(offset, offset + length)

    def read(self, offset: int, length: int) -> bytes:
        pieces, end = [], offset + length
        with self._lock:
            while offset < end and (self._size is None or offset < self._size):
                pieces.append(self._receive_with_retries(offset, end))
                offset += len(pieces[-1])
        return b"".join(pieces)

    def abort(self) -> None:
        """Makes a waiting read fail, and all later ones. Another thread calls it."""
        self._aborted.set()
        if stream := self._stream:
            with suppress(OSError, ValueError, RuntimeError):  # it has just ended
                stream.response.shutdown()

    def close(self) -> None:
        self.abort()
        self._drop_stream()
        for pool in list(self._pools.values()):
            pool.clear()

    def _receive_with_retries(self, offset: int, end: int) -> bytes:
        retries, pause = itertools.count(), 0.0
        while not self._aborted.wait(pause):
            try:
                return self._receive(offset, end)
            except (PassingError, exceptions.HTTPError, OSError) as error:
                passing = error if isinstance(error, PassingError) else self._as_passing(error)
            except http_route.ProxyAddressError as error:
                raise self._failure(str(error)) from None
            except ValueError:  # its text would show the header
                raise self._failure("a header holds a character that HTTP cannot carry") from None
            self._drop_stream()
            self._redirected_url = self._url
            retry = next(retries)
            if retry >= (passing.patience if self._retries is None else self._retries):
                times = f", {retry + 1} times in a row" if retry else ""
                raise self._failure(f"{passing}, at byte {offset}{times}")
            pause = max(pause_before(retry, self._first_pause), passing.wait)
            if pause > _PAUSE_WORTH_TELLING * self._first_pause and not self._aborted.is_set():
                self._on_wait(f"{passing}, at byte {offset}; trying again in {pause:.0f} seconds")
        raise self._failure("the transfer was stopped")

    def _receive(self, offset: int, end: int) -> bytes:
        """Returns some of these bytes, and none only at the end of the file."""
        stream = self._stream
        if stream is None or stream.position != offset:
            self._drop_stream()
            until = max(end, self._expected.stop) if offset in self._expected else end
            if not (stream := self._open(offset, until)):
                return b""
            self._stream = stream
        piece = stream.response.read1(min(end, stream.end or end) - offset, decode_content=False)
        stream.position += len(piece)
        if not piece and stream.end is None and not self._aborted.is_set():
            self._size = offset
        elif not piece and offset != self._size:
            raise PassingError("the connection was closed early", Patience.INTERRUPTED)
        elif stream.position == stream.end:
            self._stream = None
            if stream.response.length_remaining == 0:
                stream.response.drain_conn()  # the connection serves the next request
            stream.response.close()
        return piece

    def _open(self, offset: int, end: int) -> _Stream | None:
        response = self._request(f"bytes={offset}-{end - 1}")
        stream = None
        try:
            stream = self._accept(response, offset)
        finally:
            if stream is None:
                response.close()
        return stream

    def _request(self, byte_range: str) -> urllib3.BaseHTTPResponse:
        """Where a redirect has led is remembered. Often that is a signed link, which expires."""
        was_redirected = self._redirected_url != self._url
        response = self._follow_redirects(byte_range)
        if was_redirected and response.status in _EXPIRED_STATUSES:
            response.close()
            self._redirected_url = self._url
            return self._follow_redirects(byte_range)
        return response

    def _follow_redirects(self, byte_range: str) -> urllib3.BaseHTTPResponse:
        for _ in range(MAX_REDIRECTS + 1):
            url = parse_url(self._redirected_url)
            address = http_route.without_login(url)
            headers = http_route.headers_for(url, parse_url(self._url), self._headers)
            headers["Range"], headers["Accept-Encoding"] = byte_range, "identity"
            response = self._pool_for(url).request(
                "GET", address, headers=headers, redirect=False, preload_content=False
            )
            self._has_answered = True
            if not (location := response.get_redirect_location()):
                return response
            response.close()
            try:
                target = urljoin(address, location)
            except ValueError:
                raise self._failure("it redirects to a malformed address") from None
            if parse_url(target).scheme not in ("https", url.scheme):
                raise self._failure(f"it redirects to {public_name(target)}, which is not as safe")
            self._redirected_url = target
        raise self._failure(f"it redirects more than {MAX_REDIRECTS} times")

    def _pool_for(self, url: Url) -> urllib3.PoolManager:
        proxy = self._proxy = http_route.proxy_for(url, self._chosen_proxy)
        if proxy not in self._pools:
            self._pools[proxy] = self._new_pool(proxy)
        return self._pools[proxy]

    def _new_pool(self, proxy: Url | None) -> urllib3.PoolManager:
        if proxy is None:
            return urllib3.PoolManager(retries=False, timeout=self._timeout)
        login = {"Proxy-Authorization": http_route.basic_credentials(proxy.auth or "")}
        return urllib3.ProxyManager(
            http_route.without_login(proxy),
            proxy_headers=login if proxy.auth else None,
            retries=False,
            timeout=self._timeout,
        )

    def _accept(self, response: urllib3.BaseHTTPResponse, offset: int) -> _Stream | None:
        """Returns None past the end of the file."""
        status, answer = response.status, f"HTTP {response.status} {response.reason or ''}".strip()
        span = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
        if span and span[3] != "*":
            self._learn_size(int(span[3]))
        if status == 200 and offset == 0:
            if response.length_remaining is not None:
                self._learn_size(response.length_remaining)
            return _Stream(response, 0, response.length_remaining)
        if status == 200:
            raise self._failure(
                f"the server does not support Range requests: asked to start at byte {offset}, it "
                "sends the whole file. Use a server that does, or download the file first"
            )
        if status == 206 and span and span[1] and int(span[1]) == offset <= int(span[2]):
            return _Stream(response, offset, int(span[2]) + 1)
        if status == 206:
            raise self._failure(f"the server sends another Range than the one from byte {offset}")
        if status == 416 and self._size is not None and offset >= self._size:
            return None
        if status in _PASSING_STATUSES:
            raise self._busy(response, f"the server answers {answer}")
        advice = f". {_ADVICE[status]}" if status in _ADVICE else ""
        raise self._failure(f"the server answers {answer}{advice}")

    def _busy(self, response: urllib3.BaseHTTPResponse, cause: str) -> Exception:
        headers = response.headers
        wait = seconds_asked(headers.get("Retry-After", ""), headers.get("Date", ""))
        if wait is None:
            return PassingError(cause, Patience.UNAVAILABLE)
        if wait > MAX_RETRY_AFTER:
            return self._failure(f"{cause}, and asks to try again in {wait / 60:.0f} minutes")
        return PassingError(cause, Patience.INTERRUPTED, wait)

    def _learn_size(self, size: int) -> None:
        if self._size not in (None, size):
            raise self._failure(f"the file has changed on the server: {self._size} to {size} bytes")
        self._size = size

    def _as_passing(self, error: Exception) -> PassingError:
        cause = self._passing_cause(error)
        if self._stream:
            return PassingError(cause, Patience.INTERRUPTED)
        return PassingError(
            cause, Patience.UNAVAILABLE if self._has_answered else Patience.NEVER_REACHED
        )

    def _passing_cause(self, error: Exception) -> str:
        """Raises for a cause that no retry mends."""
        if isinstance(error, exceptions.ProxyError):
            error = error.original_error
            if refused := re.match(r"Tunnel connection failed: (4\d\d)", str(error)):
                advice = _ADVICE[407] if refused[1] == "407" else "It does not allow this server"
                raise self._failure(f"the proxy answers HTTP {refused[1]}. {advice}")
        inner = error.args[0] if isinstance(error, exceptions.SSLError) and error.args else None
        if reason := getattr(inner, "verify_message", None):
            raise self._failure(
                f"the server's TLS certificate is not trusted (certificate verify failed: "
                f"{reason}). To trust a private authority, name its certificate in SSL_CERT_FILE"
            )
        if isinstance(error, exceptions.LocationValueError):
            raise self._failure("the address is malformed")
        if isinstance(error, exceptions.NameResolutionError):
            return "the host's name cannot be resolved"
        if isinstance(error, exceptions.NewConnectionError):
            return f"cannot connect ({getattr(error.__cause__, 'strerror', None) or error})"
        if isinstance(error, exceptions.TimeoutError):
            return f"the connection timed out after {self._timeout:g} seconds"
        if isinstance(error, exceptions.ProtocolError):
            return "the connection was closed early"
        return f"TLS fails ({inner})" if inner else str(error)

    def _drop_stream(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            stream.response.close()

    def _failure(self, cause: str) -> PayloadError:
        through = f" through the proxy {self._proxy.netloc}" if self._proxy else ""
        message = f"cannot download {public_name(self._url)}{through}: {cause}"
        return PayloadError(ErrorCode.kDownloadTransferError, message)
