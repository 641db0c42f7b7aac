"""The `simulator` source and output: a battery, a load and a buck converter, with no hardware."""

from bmsd_drivers.simulator.driver import Simulator, SimulatorOutputSettings, SimulatorSettings

__all__ = ["Simulator", "SimulatorOutputSettings", "SimulatorSettings"]
