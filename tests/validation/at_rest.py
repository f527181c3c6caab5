"""`Motion` events on recordings whose antenna stood still. Each one is false."""

from phasemend import Motion, Settings
from phasemend.recording import open_recording
from tests.shared import data

_MOVING = ("moving-cold-start", "SEPT265G")
_NAVIGATION = ("*N.rnx*", "NAV.rnx", "nav.rnx*", "brdc*", "*.21P")
_OBSERVATIONS = ("*.rtcm3", "*.crx*", "*.??O", "*.??o.gz")


def paths():
    found = (path for pattern in _OBSERVATIONS for path in data("").rglob(pattern))
    return sorted(path for path in found if not path.name.startswith(_MOVING))


def measure(path):
    """The number of epochs, of those in which some orbit was known, and the events."""
    nav = sorted(file for pattern in _NAVIGATION for file in path.parent.glob(pattern))
    epochs, with_orbits, events = 0, 0, []
    for epoch in open_recording([path], nav=nav).cleaned(Settings()):
        epochs += 1
        with_orbits += (epoch.observations["elevation_deg"] > 0).any()
        events += [event for event in epoch.events if isinstance(event, Motion)]
    return epochs, with_orbits, events
