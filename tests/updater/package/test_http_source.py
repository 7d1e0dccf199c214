import socket
import threading
import time
from contextlib import closing

import pytest

from tests.support.payloads import noise
from tests.support.web import WebServer, loopback_certificate
from updater.errors import PackageError
from updater.package.address import local_path, public_name
from updater.package.http_patience import Patience, pause_before, seconds_asked
from updater.package.http_source import HttpSource
from updater.package.payload.errors import PayloadError

DATA = noise(25)


@pytest.fixture
def server():
    with WebServer(DATA) as running:
        yield running


def source_of(url, headers=None, **options):
    return closing(HttpSource(url, headers, first_pause=0.0001, **options))


def failure(url, offset=0, **options):
    with source_of(url, **options) as source, pytest.raises(PayloadError) as caught:
        source.read(offset, 100)
    assert caught.value.code == 9
    return str(caught.value)


def test_a_read_fetches_only_its_bytes_and_is_short_at_the_end(server):
    with source_of(server.url) as source:
        assert source.read(len(DATA) + 5, 10) == b""
        assert source.read(5000, 10) == DATA[5000:5010]
        assert source.read(len(DATA) - 3, 10) == DATA[-3:]
        assert source.size == len(DATA)
    assert server.sent_size == 13


def test_an_expected_run_takes_one_request(server):
    with source_of(server.url) as source:
        source.expect(1000, 50_000)
        pieces = [source.read(offset, 1000) for offset in range(1000, 51_000, 1000)]
    assert b"".join(pieces) == DATA[1000:51_000]
    assert server.sent == [(1000, 51_000)]


def test_dropped_connections_cost_no_byte_twice(server):
    server.drop_after = 3000
    with source_of(server.url) as source:
        assert source.read(0, len(DATA)) == DATA
    assert len(server.sent) > Patience.INTERRUPTED
    assert server.sent_size == len(DATA)


def test_retries_are_bounded(server):
    server.drop_after = 0
    assert "closed early" in failure(server.url)
    assert len(server.requests) == 21
    failure(server.url, retries=1)
    assert len(server.requests) == 21 + 2


def test_a_busy_server_is_asked_again_and_a_missing_file_is_not(server):
    server.statuses = [503, 429, 404, 200]
    assert "HTTP 404 Not Found" in failure(server.url)
    assert server.statuses == [200]


def test_a_silent_server_times_out(server):
    server.stall_at = 0
    assert "timed out" in failure(server.url, timeout=0.02)


def test_a_closed_port_is_named():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        assert "refused" in failure(f"http://127.0.0.1:{unheard.getsockname()[1]}/ota")


def test_without_range_support_only_reading_from_the_start_works(server):
    server.ranges = False
    with source_of(server.url) as source:
        assert source.read(0, 10) + source.read(10, len(DATA)) == DATA
    assert "does not support Range" in failure(server.url, offset=10)


def test_a_file_that_changes_is_noticed(server):
    with source_of(server.url) as source:
        source.read(0, 1)
        server.data = DATA * 2
        with pytest.raises(PayloadError, match="changed on the server"):
            source.read(50, 1)


def test_authorization_follows_a_redirect_only_within_the_server(server):
    headers = {"Authorization": "secret", "User-Agent": "phone"}
    with WebServer(DATA) as mirror:
        for server.redirect in "/elsewhere", mirror.url:
            with source_of(server.url, headers) as source:
                assert source.read(7, 3) == DATA[7:10]
    assert [each["Authorization"] for each in server.requests] == ["secret"] * 3
    assert [(each["Authorization"], each["User-Agent"]) for each in mirror.requests] == [
        (None, "phone")
    ]


@pytest.mark.parametrize(
    ("target", "cause"), [("/ota", "redirects more than"), ("file:///ota", "not as safe")]
)
def test_bad_redirects(server, target, cause):
    server.redirect = target
    assert cause in failure(server.url)


def test_tls_needs_a_trusted_certificate_and_is_not_given_up(tmp_path, monkeypatch, server):
    certificate = loopback_certificate(tmp_path / "server.pem")
    with WebServer(DATA, certificate) as secure:
        assert "certificate is not trusted" in failure(secure.url)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        secure.drop_after = 30_000
        with source_of(secure.url) as source:
            assert source.read(0, len(DATA)) == DATA
        secure.redirect = server.url
        assert "not as safe" in failure(secure.url)
    assert not server.requests


def test_abort_wakes_a_waiting_read(server):
    server.stall_at = 10
    with source_of(server.url) as source:
        source.expect(0, 100)
        source.read(0, 10)
        threading.Timer(0.05, source.abort).start()
        with pytest.raises(PayloadError, match="stopped"):
            source.read(10, 90)


def test_secrets_stay_out_of_messages(server):
    server.statuses = [403]
    assert "hush" not in failure(server.url + "?token=hush")
    assert public_name("https://me:hush@example.com/a?b#c") == "https://example.com/a"


def test_file_urls():
    assert local_path("file:///no%20such/ota.zip") == "/no such/ota.zip"
    with pytest.raises(PackageError, match="ftp:// cannot be read"):
        local_path("ftp://example.com/ota.zip")


def test_an_interrupted_transfer_is_waited_for_as_long_as_on_a_phone():
    assert sum(pause_before(retry, 0.2) for retry in range(Patience.INTERRUPTED)) >= 20 * 20


def test_an_expired_link_is_asked_for_anew_and_a_refusal_is_final(server):
    server.redirect = "/signed/1"
    with source_of(server.url) as source:
        source.read(0, 1)
        server.redirect, server.expired = "/signed/2", {"/signed/1"}
        assert source.read(7, 3) == DATA[7:10]
        server.expired.add("/signed/2")
        with pytest.raises(PayloadError, match="HTTP 403"):
            source.read(50, 1)
    assert server.paths.count("/ota") == 3


def test_retry_after_is_waited_out_and_told_of(server):
    server.statuses, server.retry_after, told = [503], "1", []
    started = time.monotonic()
    with source_of(server.url, on_wait=told.append) as source:
        assert source.read(0, 5) == DATA[:5]
    assert time.monotonic() - started >= 1
    assert "HTTP 503" in told[0]
    server.statuses, server.retry_after = [429], "7200"
    assert "again in 120 minutes" in failure(server.url)


@pytest.mark.parametrize(
    ("value", "seconds"),
    [("Sun, 06 Nov 1994 08:50:07 GMT", 30), ("Sun Nov  6 08:00:00 1994", 0), ("soon", None)],
)
def test_retry_after_as_a_date(value, seconds):
    assert seconds_asked(value, "Sun, 06 Nov 1994 08:49:37 GMT") == seconds


def test_a_urls_password_goes_to_its_own_server_only(server):
    with WebServer(DATA) as mirror:
        for server.redirect in "/elsewhere", mirror.url:
            with source_of(server.url.replace("//", "//me:p%40ss@"), {"cookie": "c"}) as source:
                source.read(0, 1)
    assert {each["Authorization"] for each in server.requests} == {"Basic bWU6cEBzcw=="}
    assert not {"authorization", "cookie"} & set(map(str.lower, mirror.requests[0]))


@pytest.mark.parametrize(
    ("variable", "no_proxy", "chosen", "is_used"),
    [
        ("http_proxy", "example.com, 0.1.2", None, True),
        ("ALL_PROXY", "", None, True),
        ("https_proxy", "", None, False),
        ("http_proxy", "other,127.0.0.1", None, False),
        ("http_proxy", "127.0.0.0/8", None, False),
        ("http_proxy", "*", None, False),
        ("http_proxy", "", "direct://", False),
        ("unrelated", "*", "PROXY", True),
    ],
)
def test_which_proxy_is_used(server, monkeypatch, variable, no_proxy, chosen, is_used):
    with WebServer(DATA) as proxy:
        address = f"me:word@127.0.0.1:{proxy.server_port}"
        monkeypatch.setenv(variable, address)
        monkeypatch.setenv("no_proxy", no_proxy)
        with source_of(server.url, proxy=chosen and chosen.replace("PROXY", address)) as source:
            assert source.read(7, 3) == DATA[7:10]
    assert (proxy.paths, server.paths) == (([server.url], []) if is_used else ([], ["/ota"]))
    assert all(each["Proxy-Authorization"] == "Basic bWU6d29yZA==" for each in proxy.requests)
    assert not any(each["Proxy-Authorization"] for each in server.requests)


def test_tls_is_tunnelled_through_a_proxy(tmp_path, monkeypatch):
    certificate = loopback_certificate(tmp_path / "server.pem")
    with WebServer(DATA, certificate) as secure, WebServer(b"") as proxy:
        monkeypatch.setenv("https_proxy", f"http://me:hush@127.0.0.1:{proxy.server_port}")
        assert "certificate is not trusted" in failure(secure.url)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        with source_of(secure.url) as source:
            assert source.read(7, 3) == DATA[7:10]
        proxy.statuses = [407]
        message = failure(secure.url)
    assert f"the proxy 127.0.0.1:{proxy.server_port}: the proxy answers HTTP 407" in message
    assert "hush" not in message
    assert len(proxy.requests) == 3
    assert not secure.requests[0]["Proxy-Authorization"]


def test_a_proxy_that_cannot_serve_is_named(server):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        assert f"the proxy {address}: cannot connect" in failure(server.url, proxy=address)
        assert "is socks5://" in failure(server.url, proxy=f"socks5://{address}")
    assert "malformed" in failure(server.url, proxy="http://[")
    assert not server.requests
