"""One attempt to deliver a message or a ping. These calls block, so the gateway uses threads."""

import contextlib
import html
import http.client
import json
import os
import smtplib
import socket
import ssl
import urllib.error
import urllib.request
from collections.abc import Callable
from email.header import Header
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from functools import partial
from urllib.parse import urlsplit

from controller.errors import BadInput, Failure
from softloop.config.notify import MailSettings, NotifySettings, checked_url
from softloop.config.sections import is_loopback
from softloop.notify.message import Message

TIMEOUT = 10.0  # for each step of an exchange
_LONGEST_RETRY_AFTER = 900.0
_NTFY_PRIORITIES = {"low": "3", "high": "4", "critical": "5"}
# With these ntfy shows two fields of the JSON, and not all of it. Other services ignore them.
_NTFY_TEMPLATE = {"X-Template": "yes", "X-Title": "{{.title}}", "X-Message": "{{.message}}"}

Sender = Callable[[Message], None]


class NotSent(Failure):
    """Its text holds no secret."""

    def __init__(self, cause: str, retry_after: float = 0.0) -> None:
        super().__init__(cause)
        self.retry_after = retry_after


def senders(settings: NotifySettings) -> dict[str, Sender]:
    found: dict[str, Sender] = {}
    if settings.has_webhook:
        found["webhook"] = partial(_post, settings)
    if settings.mail:
        found["mail"] = partial(_mail, settings.mail)
    return found


def ping(settings: NotifySettings) -> None:
    _request(_address(settings.ping, settings.ping_env), None, {})


def _post(settings: NotifySettings, message: Message) -> None:
    headers = {"X-Priority": _NTFY_PRIORITIES[message.priority]}
    if settings.token_env:
        token = _secret(settings.token_env).strip()
        if not (token.isascii() and token.isprintable()):
            raise NotSent(f"{settings.token_env} holds characters that a token cannot have")
        headers["Authorization"] = f"Bearer {token}"
    if settings.webhook_format == "text":
        title = Header(message.title, "utf-8").encode(maxlinelen=2000)
        headers |= {"Content-Type": "text/plain; charset=utf-8", "X-Title": title}
        body = message.text
    else:
        headers |= {"Content-Type": "application/json", **_NTFY_TEMPLATE}
        fields = {
            # Slack reads <...> as a link, or as a call to everyone.
            "text": html.escape(f"{message.controller}: {message.text}", quote=False),
            "title": message.title,
            "message": message.text,
            "controller": message.controller,
            "alarms": [notice._asdict() for notice in message.notices],
        }
        body = json.dumps(fields)
    _request(_address(settings.webhook, settings.webhook_env), body.encode(), headers)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirected POST would lose its body and pass for delivered, and take the token along."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def _request(url: str, body: bytes | None, headers: dict[str, str]) -> None:
    host = urlsplit(url).hostname or ""
    proxies = urllib.request.ProxyHandler({} if is_loopback(host) else None)
    request = urllib.request.Request(url, body, {"User-Agent": "softloop", **headers})
    try:
        urllib.request.build_opener(proxies, _NoRedirects).open(request, timeout=TIMEOUT).close()
    except urllib.error.HTTPError as error:
        with error:
            wait = error.headers.get("Retry-After", "")
        seconds = min(float(wait), _LONGEST_RETRY_AFTER) if wait.isdecimal() else 0.0
        raise NotSent(f"{host} answers {error.code} {error.reason:.80}", seconds) from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise NotSent(f"{host}: {_cause(error)}") from None


def _mail(settings: MailSettings, message: Message) -> None:
    password = _secret(settings.password_env) if settings.password_env else ""
    letter = _letter(settings, message)
    try:
        with contextlib.closing(_connect(settings)) as server:
            if settings.encryption == "starttls":
                server.starttls(context=ssl.create_default_context())
            if settings.username:
                server.login(settings.username, password)
            refused = server.send_message(letter)
            with contextlib.suppress(OSError):  # it has been taken
                server.quit()
    except UnicodeError:
        raise NotSent(f"{settings.host}: the host's name and the login must be ASCII") from None
    except OSError as error:
        raise NotSent(f"{settings.host}: {_cause(error)}") from None
    if refused:
        raise PartlySent(f"{settings.host} refuses the mail for {', '.join(refused)}")


class PartlySent(NotSent):
    """Some have it, so it must not be sent again."""


def _connect(settings: MailSettings) -> smtplib.SMTP:
    host, port = settings.address
    own_name = socket.gethostname()  # the default asks DNS, which may be what has failed
    if settings.encryption == "tls":
        context = ssl.create_default_context()
        return smtplib.SMTP_SSL(host, port, own_name, timeout=TIMEOUT, context=context)
    return smtplib.SMTP(host, port, own_name, timeout=TIMEOUT)


def _letter(settings: MailSettings, message: Message) -> EmailMessage:
    login = settings.username if "@" in (settings.username or "") else None
    sender = settings.sender or login or settings.to[0]
    letter = EmailMessage()
    letter["From"], letter["To"] = sender, ", ".join(settings.to)
    # "=?" would start an encoded word, which could hold a line break.
    letter["Subject"] = message.title.replace("=?", "= ?")
    letter["Date"] = formatdate(localtime=True)
    letter["Message-ID"] = make_msgid(domain=sender.rpartition("@")[2])
    letter["Auto-Submitted"] = "auto-generated"
    letter.set_content(message.text, cte="quoted-printable")
    return letter


def _address(given: str | None, variable: str | None) -> str:
    try:
        return given or checked_url(_secret(variable or "").strip())
    except BadInput as error:
        raise NotSent(f"{variable}: {error}") from None


def _secret(variable: str) -> str:
    if not os.environ.get(variable):
        raise NotSent(f"the environment variable {variable} is not set")
    return os.environ[variable]


def _cause(error: object) -> str:
    if isinstance(error, urllib.error.URLError):
        error = error.reason
    if isinstance(error, smtplib.SMTPResponseException):
        words = error.smtp_error
        text = words.decode(errors="replace") if isinstance(words, bytes) else words
        return f"{error.smtp_code} {text:.200}"
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return f"it refuses the mail for {', '.join(error.recipients)}"
    if isinstance(error, http.client.HTTPException):
        return "it gives no proper answer"
    return f"{getattr(error, 'strerror', None) or error!s:.200}"
