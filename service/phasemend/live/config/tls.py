"""TLS contexts. A client always verifies the certificate and the host name."""

import ssl
from functools import cache
from pathlib import Path

from phasemend.errors import PhasemendError


@cache  # loading the system's roots takes tens of milliseconds and a megabyte; a reload clears the cache
def client_context(
    ca_file: Path | None, cert_file: Path | None = None, key_file: Path | None = None
) -> ssl.SSLContext:
    """Trust `ca_file` alone if it is given, and otherwise the system's roots."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise PhasemendError(f"ca_file {ca_file}: {_cause(error)}") from None
    return _with_certificate(context, cert_file, key_file) if cert_file else context


def server_context(cert_file: Path, key_file: Path | None) -> ssl.SSLContext:
    """Read anew at each call."""
    return _with_certificate(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), cert_file, key_file)


def _with_certificate(context: ssl.SSLContext, cert_file: Path, key_file: Path | None) -> ssl.SSLContext:
    try:
        context.load_cert_chain(cert_file, key_file, password="")  # never prompt
    except OSError as error:
        raise PhasemendError(f"cert_file {cert_file} or its key_file: {_cause(error)}") from None
    return context


def _cause(error: OSError) -> str:
    return "not a usable, unencrypted PEM file" if isinstance(error, ssl.SSLError) else str(error.strerror)
