"""How a connection to a caster fails. The kind of failure decides when and how it is tried again."""

from phasemend.errors import PhasemendError


class StreamError(PhasemendError):
    """The connection is of no more use."""


class Unreachable(StreamError):
    """No connection could be opened to the caster, or to the proxy before it."""


class Silent(StreamError):
    """A mountpoint that has worked sends nothing, and its turn for a new connection has come."""


class Refused(StreamError):
    """The caster understood and said no. Asking again soon would only earn a ban."""


class Unavailable(Refused):
    """The caster has no such mountpoint at present, as when its station is offline."""


class WrongLogin(Refused):
    """The user or the password is not accepted."""


class ProxyRefused(Refused):
    """The refusal may be the proxy's, so it says nothing about the caster."""


class NotUnderstood(Refused):
    """The other version of NTRIP may fare better."""


class NoReply(NotUnderstood):
    """An upload got no answer: the caster does not know this version of NTRIP, or it hangs."""
