"""Our own requests, for a STAC item or its MTL, made with the settings that GDAL uses for the images."""

import base64
import csv
import netrc
import ssl
from contextlib import suppress
from http.client import HTTPResponse
from http.cookiejar import MozillaCookieJar
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import BaseHandler, HTTPCookieProcessor, HTTPSHandler, ProxyHandler, Request, build_opener

from rasterio.env import get_gdal_config

from unips.errors import InputError


def _setting(name: str) -> str:
    return str(get_gdal_config(name, normalize=False) or "")


def _is_on(name: str, default: str = "NO") -> bool:
    return (_setting(name) or default).upper() not in ("NO", "FALSE", "OFF", "0")


def _header_lines() -> list[str]:
    """GDAL_HTTP_HEADERS parts its headers by line breaks, or else by commas outside quotes."""
    text = _setting("GDAL_HTTP_HEADERS")
    lines = text.splitlines()
    if len(lines) == 1 and not (text.startswith("Accept: ") and text.count(":") == 1):
        lines = next(csv.reader(lines, escapechar="\\", skipinitialspace=True))
    if name := _setting("GDAL_HTTP_HEADER_FILE"):
        try:
            lines += Path(name).read_text("latin-1").splitlines()
        except OSError as error:
            raise InputError(f"cannot read {name}, which GDAL_HTTP_HEADER_FILE names: {error.strerror}") from None
    return lines


def _from_netrc(host: str) -> str:
    with suppress(OSError, netrc.NetrcParseError):
        if entry := netrc.netrc(_setting("GDAL_HTTP_NETRC_FILE") or None).authenticators(host):
            return f"{entry[0]}:{entry[2]}"
    return ""


def _basic(credentials: str) -> str:
    return f"Basic {base64.b64encode(credentials.encode()).decode()}"


class _Credentials(BaseHandler):
    """Adds the user's headers to requests for one server, and never to where a redirection leads elsewhere."""

    def __init__(self, server: tuple[str, str], password: str) -> None:
        fields = (line.partition(":") for line in _header_lines())
        self.server, self.headers = server, {name.strip(): value.strip() for name, _, value in fields if value}
        self.headers |= {"Cookie": cookie} if (cookie := _setting("GDAL_HTTP_COOKIE")) else {}
        if password := password or _setting("GDAL_HTTP_USERPWD"):
            self.headers.setdefault("Authorization", _basic(password))
        elif token := _setting("GDAL_HTTP_BEARER"):
            self.headers.setdefault("Authorization", f"Bearer {token}")

    def http_request(self, request: Request) -> Request:
        parts = urlsplit(request.full_url)
        headers = self.headers if (parts.scheme, parts.netloc) == self.server else {}
        if _is_on("GDAL_HTTP_NETRC", "YES") and (password := _from_netrc(parts.hostname or "")):
            request.add_unredirected_header("Authorization", _basic(password))
        for name, value in headers.items():
            request.add_unredirected_header(name, value)
        return request

    https_request = http_request


def _connection_handlers(scheme: str) -> list[BaseHandler]:
    """For the user's certificates, proxy and cookies."""
    handlers: list[BaseHandler] = []
    bundle, is_unsafe = _setting("GDAL_CURL_CA_BUNDLE") or _setting("CURL_CA_BUNDLE"), _is_on("GDAL_HTTP_UNSAFESSL")
    if scheme == "https":
        context = ssl.create_default_context()
        if bundle:
            context.load_verify_locations(bundle)
        if is_unsafe:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        if certificate := _setting("GDAL_HTTP_SSLCERT"):
            context.load_cert_chain(certificate, _setting("GDAL_HTTP_SSLKEY") or None, _setting("GDAL_HTTP_KEYPASSWD"))
        handlers.append(HTTPSHandler(context=context))
    proxies = {
        "http": _setting("GDAL_HTTP_PROXY"),
        "https": _setting("GDAL_HTTPS_PROXY") or _setting("GDAL_HTTP_PROXY"),
    }
    if any(proxies.values()):
        user = f"{password}@" if (password := _setting("GDAL_HTTP_PROXYUSERPWD")) else ""
        handlers.append(ProxyHandler({key: user + host.rpartition("://")[2] for key, host in proxies.items() if host}))
    cookies = MozillaCookieJar()
    if name := _setting("GDAL_HTTP_COOKIEFILE"):
        with suppress(OSError):  # As for GDAL, the file need not exist yet.
            cookies.load(name, ignore_discard=True, ignore_expires=True)
        for cookie in cookies:
            cookie.expires = cookie.expires or None  # curl writes 0 for a cookie that lasts until it exits.
    return [*handlers, HTTPCookieProcessor(cookies)]


def get(url: str, headers: dict[str, str], timeout: float) -> HTTPResponse:
    """A password in the URL is sent as basic authentication."""
    parts = urlsplit(url)
    password, _, host = parts.netloc.rpartition("@")
    if agent := _setting("GDAL_HTTP_USERAGENT"):
        headers = headers | {"User-Agent": agent}
    opener = build_opener(_Credentials((parts.scheme, host), unquote(password)), *_connection_handlers(parts.scheme))
    return opener.open(Request(parts._replace(netloc=host).geturl(), headers=headers), timeout=timeout)
