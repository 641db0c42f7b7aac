"""How to reach an MQTT broker: shared by the publisher and the `mqtt` source."""

import os
import ssl
from functools import cached_property
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

import aiomqtt
import paho.mqtt.client as paho
from pydantic import Field, model_validator

from bmsd.base.text import read_text
from bmsd.errors import UserError
from bmsd.settings import LocalPath, Settings, pattern

HOST_PATTERN = pattern(r"^[^\s/]+$", "a host name or an address, with no scheme or spaces")
# Bad user name or password, and not authorised.
_REFUSED_LOGIN_CODES = (134, 135)
MAX_PACKET_BYTES = 1_000_000
"""A longer message arrives cut to about this size, which is still more than any reader takes."""
_MAX_PASSWORD_BYTES = 65_535
_READ_BYTES = 16_384


class _BoundedPahoClient(paho.Client):
    """MQTT 3.1.1 cannot ask for small packets, and paho keeps all 256 MB that one may have."""

    def _sock_recv(self, bufsize: int) -> bytes:
        del self._in_packet["packet"][MAX_PACKET_BYTES:]
        return super()._sock_recv(min(bufsize, _READ_BYTES))


class _BoundedClient(aiomqtt.Client):
    def __init__(self, *address: Any, **options: Any) -> None:
        super().__init__(*address, **options)
        # aiomqtt takes no class for the client that it makes.
        self._client.__class__ = _BoundedPahoClient


def tls_context(ca_file: Path | None = None) -> ssl.SSLContext:
    """Verifies the certificate and the name, alike on every Python. Raises OSError."""
    context = ssl.create_default_context(cafile=ca_file)
    # From 3.13 the default also demands extensions that mosquitto-tls(7)'s certificates lack.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def split_address(address: str) -> dict[str, object]:
    """The settings in `HOST[:PORT]`, where `mqtts://` before it asks for TLS."""
    try:
        parts = urlsplit(address if "//" in address else f"mqtt://{address}")
        if parts.scheme in ("mqtt", "mqtts") and parts.hostname and not parts.username:
            return {"host": parts.hostname, "port": parts.port, "tls": parts.scheme == "mqtts"}
    except ValueError:
        pass
    raise UserError("give HOST:PORT, such as 127.0.0.1:1883")


class BrokerSettings(Settings):
    host: str = Field("127.0.0.1", pattern=HOST_PATTERN, max_length=253)
    """Name or address of the broker."""
    port: int | None = Field(None, ge=1, le=65535)
    """By default 1883, or 8883 with TLS."""
    username: str | None = None
    """By default the environment's `BMSD_MQTT_USERNAME`."""
    password_file: LocalPath | None = None
    """A file that holds the password; by default the environment's `BMSD_MQTT_PASSWORD`."""
    tls: bool = False
    """Encrypt, and verify the broker's certificate and name."""
    ca_file: LocalPath | None = None
    """The authority to trust, in place of the system's."""
    cert_file: LocalPath | None = None
    """A client certificate."""
    key_file: LocalPath | None = None
    """Its key, where that is a separate file."""
    keepalive_s: int = Field(15, ge=1, le=3600)
    """A dead connection is noticed after twice this time."""

    @model_validator(mode="after")
    def _check_access(self) -> Self:
        if not self.tls and (self.ca_file or self.cert_file or self.key_file):
            raise ValueError("certificate files have no effect without TLS; add tls = true")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self._password is not None and self._username is None:
            raise ValueError("a password needs a user; set username or BMSD_MQTT_USERNAME")
        # Files are read now, so that connecting never waits for the disk.
        _ = self._tls_context
        return self

    @property
    def tcp_port(self) -> int:
        return self.port or (8883 if self.tls else 1883)

    @property
    def address(self) -> str:
        return f"{self.host}:{self.tcp_port}"

    def client(self, **options: Any) -> aiomqtt.Client:
        """A client that is not yet connected. Take a new one for each attempt.

        A reused aiomqtt client misses a refused login, and closes its old socket off the loop.
        """
        return _BoundedClient(
            self.host,
            self.tcp_port,
            username=self._username,
            password=self._password,
            tls_context=self._tls_context,
            keepalive=self.keepalive_s,
            **options,
        )

    @cached_property
    def _username(self) -> str | None:
        return self.username or os.environ.get("BMSD_MQTT_USERNAME") or None

    @cached_property
    def _password(self) -> str | None:
        if self.password_file is None:
            return os.environ.get("BMSD_MQTT_PASSWORD") or None
        return read_text(self.password_file, "password file", _MAX_PASSWORD_BYTES).rstrip("\n")

    @cached_property
    def _tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        file = self.ca_file
        try:
            context = tls_context(file)
            if file := self.cert_file:
                context.load_cert_chain(file, self.key_file, password="")
        except OSError as error:
            raise UserError(f"{file}: cannot load the certificate: {error.strerror}") from None
        return context


def refused_login(error: Exception) -> str | None:
    """The cause and its remedy, if that is what the error means."""
    if isinstance(error, aiomqtt.MqttCodeError) and error.rc in _REFUSED_LOGIN_CODES:
        return f"the broker refused the login ({error.rc}); check username and password_file"
    return None
