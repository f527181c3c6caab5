"""The limit on open files: every station and every caster client takes one."""

import logging
import resource
from contextlib import suppress

log = logging.getLogger(__name__)

SPARE = 64  # the broker, HTTP clients, source tables, libraries
_PLENTY = 1 << 20


def make_room(connections: int) -> None:
    """Raise the soft limit as far as allowed, and say so if that is not enough."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = connections + SPARE
    for limit in (_PLENTY if hard == resource.RLIM_INFINITY else min(hard, _PLENTY), needed):
        if 0 <= soft < limit:
            with suppress(ValueError, OSError):  # macOS has a lower ceiling than the one it reports
                resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
                soft = limit
    if 0 <= soft < needed:
        log.error(
            "%d connections need %d open files, but the limit is %d; raise it (ulimit -n, LimitNOFILE= or "
            "docker --ulimit nofile) or use more workers",
            *(connections, needed, soft),
        )
