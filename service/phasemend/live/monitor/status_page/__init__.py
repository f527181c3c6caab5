"""The read-only status page: what each station remembers for it, and the routes that serve it."""

from phasemend.live.monitor.status_page.history import History, warm_up
from phasemend.live.monitor.status_page.routes import add_routes
from phasemend.live.monitor.status_page.rows import detail, summary

__all__ = ["History", "add_routes", "detail", "summary", "warm_up"]
