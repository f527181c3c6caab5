"""Seeded stations with a known truth: `simulate` gives raw epochs, and an `Encoder` turns them into RTCM."""

from phasemend.lab.simulator.encoder import Encoder, record
from phasemend.lab.simulator.receiver import SimulatedEpoch, simulate
from phasemend.lab.simulator.scenario import Scenario

__all__ = ["Encoder", "Scenario", "SimulatedEpoch", "record", "simulate"]
