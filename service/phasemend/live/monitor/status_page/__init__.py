"""The read-only status page: what each station remembers for it, and the routes that serve it."""

from phasemend.live.monitor.status_page.history import History, Link, warm_up
from phasemend.live.monitor.status_page.routes import add_routes

__all__ = ["History", "Link", "add_routes", "warm_up"]
