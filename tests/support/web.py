"""A real HTTP or HTTPS server on loopback that serves one file, as badly as a test asks."""

import contextlib
import datetime
import ipaddress
import re
import select
import socket
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


class WebServer(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self, data, certificate=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.data = data
        self.ranges = True
        self.statuses = []  # the answers to the next requests
        self.retry_after = None  # goes with those
        self.expired = set()  # paths that get a 403
        self.redirect = None  # where /ota leads
        self.drop_after = None  # bytes of each response
        self.stall_at = None  # the offset at which responses hang until `release`
        self.requests = []  # the headers of each
        self.paths = []  # of each; a proxy gets whole URLs
        self.sent = []  # (start, end) of each response, as far as it got
        self.stalled, self._released = threading.Event(), threading.Event()
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server_port}/ota"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.release()
        self.shutdown()
        self.server_close()

    def release(self):
        self.stall_at = None
        self._released.set()

    def stall(self):
        self.stalled.set()
        self._released.wait()

    def handle_error(self, *_):
        """Clients hang up on purpose."""

    @property
    def sent_size(self):
        return sum(end - start for start, end in self.sent)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        server, size = self.server, len(self.server.data)
        server.requests.append(self.headers)
        server.paths.append(self.path)
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        if server.statuses:
            wait = {"Retry-After": server.retry_after} if server.retry_after else {}
            self._answer(server.statuses.pop(0), **wait)
        elif self.path in server.expired:
            self._answer(403)
        elif server.redirect and self.path == "/ota":
            self._answer(302, Location=server.redirect)
        elif not (asked and server.ranges):
            self._send(200, 0, size)
        elif (start := int(asked[1])) >= size:
            self._answer(416, **{"Content-Range": f"bytes */{size}"})
        else:
            end = min(int(asked[2]) + 1, size)
            self._send(206, start, end, **{"Content-Range": f"bytes {start}-{end - 1}/{size}"})

    def do_CONNECT(self):
        """Plays a proxy for TLS, to loopback only."""
        self.server.requests.append(self.headers)
        self.close_connection = True
        if self.server.statuses:
            self._answer(self.server.statuses.pop(0))
            return
        with socket.create_connection(("127.0.0.1", int(self.path.rpartition(":")[2]))) as onward:
            self.send_response(200)
            self.end_headers()
            other = {onward: self.connection, self.connection: onward}
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                other[ready].sendall(data)

    def _answer(self, status, length=0, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": length, **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()

    def _send(self, status, start, end, **headers):
        server, stop = self.server, end
        if server.drop_after is not None:
            stop = min(stop, start + server.drop_after)
        stalls = server.stall_at is not None and server.stall_at < stop
        if stalls:
            stop = max(server.stall_at, start)
        server.sent.append((start, stop))
        self._answer(status, end - start, **headers)
        with contextlib.suppress(OSError):
            self.wfile.write(server.data[start:stop])
        if stalls:
            server.stall()
        self.close_connection = stop < end

    def log_message(self, *_):
        pass


def loopback_certificate(path):
    """Writes a self-signed certificate for 127.0.0.1, and its key, to one file."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=loopback"), datetime.timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.write_bytes(certificate.public_bytes(pem) + private)
    return path
