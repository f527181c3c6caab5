"""Fill the image's cache with every kernel that `run` and `demo` call."""

from phasemend.lab.simulator import Scenario, record
from phasemend.live.kernels import warm_up
from phasemend.settings import PROFILES

warm_up(PROFILES)
record(Scenario(duration_s=1))
