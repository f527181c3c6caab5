"""The image's health check: does /healthz answer on the port of PHASEMEND_HTTP?"""

import os
import sys
from http.client import HTTPConnection

host, _, port = os.environ["PHASEMEND_HTTP"].rpartition(":")
host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "::1"}.get(host, host.strip("[]"))
try:
    connection = HTTPConnection(host, int(port), timeout=8)
    connection.request("GET", "/healthz")
    status = connection.getresponse().status
except OSError as error:
    sys.exit(f"/healthz: {error}")
if status != 200:
    sys.exit(f"/healthz: HTTP {status}")
