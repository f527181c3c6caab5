"""What the log says as the connection to the broker comes and goes."""

import asyncio
import logging
import re

import aiomqtt

from phasemend.live.config.address import Url, explain

log = logging.getLogger(__name__)

AT_ONCE_S = 3.0  # a connection that is closed sooner was probably closed for something that we sent
AGAIN = 3
_CLOSED = "the connection was closed"


class BrokerOutageLog:
    def __init__(self, url: Url) -> None:
        self._url, self._subject = url, {"link": str(url)}
        self._closed_at_once = 0
        self._trial: asyncio.TimerHandle | None = None

    def connected(self) -> None:
        """After several that were closed at once, a connection must last before it counts."""
        if self._closed_at_once < AGAIN:
            self._recovered()
        else:
            self._trial = asyncio.get_running_loop().call_later(AT_ONCE_S, self._recovered)

    def _recovered(self) -> None:
        log.info("connected to the broker at %s", self._url, extra=self._subject | {"recovered": True})

    def failed(self, error: Exception, worked_s: float | None) -> str:
        """Log it, and return the cause. `worked_s` is None if the broker never let us in."""
        if self._trial:
            self._trial.cancel()
        if not isinstance(error, aiomqtt.MqttError | OSError):
            message = "the connection to the broker failed unexpectedly; will retry"
            log.error(message, exc_info=error, extra=self._subject)
            return "an internal error"
        cause = _cause(error)
        at_once = cause == _CLOSED and (worked_s or 0) < AT_ONCE_S
        self._closed_at_once = self._closed_at_once + 1 if at_once else 0
        if cause == _CLOSED and worked_s is None and self._url.tls:
            # In TLS 1.3 a certificate is refused only after the handshake, and paho hides the alert.
            cause = (
                "it closes the connection before the login, as a broker does that wants a client certificate "
                "or does not trust ours; see cert_file and key_file, or run `phasemend check --connect`"
            )
        elif self._closed_at_once >= AGAIN:
            cause = (
                "it closes the connection at once, again and again. Likely causes are its limit on packets "
                "(max_packet_size), retain_available false, its access rules, or a proxy before a dead broker"
            )
        verb = "cannot reach" if worked_s is None else "lost"
        log.warning("%s the broker at %s: %s; will retry", verb, self._url, cause, extra=self._subject)
        return cause


def _cause(error: BaseException) -> str:
    """aiomqtt wraps the socket's error, and a failed goodbye wraps that."""
    link: BaseException | None = error
    while link:
        text = str(link).lower()
        if isinstance(link, TimeoutError):
            return "it does not answer"
        if isinstance(link, ConnectionResetError | BrokenPipeError):
            return _CLOSED
        if isinstance(link, OSError):
            return explain(link)
        if "not authorized" in text or "bad user" in text:
            return "it refused the user, password or certificate"
        link = link.__cause__ or link.__context__
    return (
        _CLOSED
        if re.search("isconnect|not currently|not publish|not subsc|was lost", str(error))
        else str(error)
    )
