"""TLS for connections that we open."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streamvol.bus.settings.secrets import reveal
from streamvol.bus.settings.tables import TlsSettings
from streamvol.common.errors import InputError
from streamvol.common.text import printable


def client_context(settings: TlsSettings) -> ssl.SSLContext:
    """A context that verifies the server's certificate and name."""
    ca = _existing("ca", settings.ca)
    with _blaming(f"tls.ca: {ca} holds no PEM certificate"):
        context = ssl.create_default_context(cafile=ca)
    if certificate := _existing("certificate", settings.certificate):
        key = _existing("key", settings.key)
        # With no password at all, OpenSSL would stop and ask the terminal for one.
        password = reveal(settings.key_password or "", "tls.key_password")
        with _blaming(
            f"tls.certificate: {certificate} is not a PEM certificate that matches tls.key, "
            "or tls.key_password is wrong"
        ):
            context.load_cert_chain(certificate, key, password)
    return context


def _existing(key: str, name: str | None) -> Path | None:
    if name is None:
        return None
    try:
        path = Path(name).expanduser()
        path.open("rb").close()
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", "not a path")
        raise InputError(printable(f"tls.{key}: {name} cannot be read: {cause}")) from None
    return path


@contextmanager
def _blaming(message: str) -> Iterator[None]:
    try:
        yield
    except OSError, ValueError:
        raise InputError(printable(message)) from None
