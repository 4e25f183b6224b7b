"""A webhook and a mail server on loopback, which keep what they are sent."""

import contextlib
import email
import email.policy
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from aiosmtpd.controller import Controller

from tests.support import free_port


@contextlib.contextmanager
def webhook():
    """`answers` holds statuses to give before 200. It is silent while `open` is clear."""
    hook = SimpleNamespace(posts=[], pings=[], refused=[], answers=[], open=threading.Event())
    hook.open.set()
    hook.alarms = lambda: [a for post in hook.posts for a in json.loads(post.body)["alarms"]]

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self._answer(hook.pings, 200)

        def do_POST(self):
            status = hook.answers.pop(0) if hook.answers else 200
            self._answer(hook.posts if status == 200 else hook.refused, status)

        def _answer(self, kept, status):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
            kept.append(SimpleNamespace(path=self.path, headers=self.headers, body=body))
            hook.open.wait()
            with contextlib.suppress(OSError):
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                self.send_header("Retry-After", "7" if status == 429 else "soon")
                self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        hook.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield hook
        finally:
            hook.open.set()
            server.shutdown()


@contextlib.contextmanager
def mail_server(**options):
    """It knows everyone but nobody@."""
    box = SimpleNamespace(letters=[], port=free_port())

    class Handler:
        async def handle_RCPT(self, server, session, envelope, address, options):
            if address.startswith("nobody@"):
                return "550 no such user"
            envelope.rcpt_tos.append(address)
            return "250 OK"

        async def handle_DATA(self, server, session, envelope):
            letter = email.message_from_bytes(envelope.content, policy=email.policy.default)
            box.letters.append(letter)
            return "250 OK"

    server = Controller(
        Handler(), "127.0.0.1", box.port, server_hostname="localhost", ready_timeout=60, **options
    )
    server.start()
    try:
        yield box
    finally:
        server.stop()
