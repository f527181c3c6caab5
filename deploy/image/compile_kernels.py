"""Fill the image's cache with every kernel that `run` and `demo` call."""

from phasemend import station
from phasemend.live import status_page

station.warm_up()
status_page.warm_up()
