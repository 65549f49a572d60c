"""Statistical safety certificates for policies in black-box Gymnasium envs.

The names below, and `safegym.sb3`, are the public interface. All other modules may change.
"""

import importlib

from safegym.api import audit, certify, certify_data, check, collect, load
from safegym.certificates.base import Certificate
from safegym.certificates.comparison import compare
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.state_certificate import StateCertificate
from safegym.errors import SafeGymError, SafeGymWarning
from safegym.methods.calibrated import Calibrated
from safegym.methods.episodes import Episodes
from safegym.methods.exact import Exact
from safegym.methods.paper.rbc import RBC1, RBC2
from safegym.methods.paper.sbc import SBC
from safegym.policies.pid import PID
from safegym.policies.sb3.model import SB3Policy
from safegym.problem.measures import Measure
from safegym.problem.sets import Ball, Box, Ellipsoid, NotTerminated, Region
from safegym.report.replay import replay
from safegym.simulators.adapters import register_adapter
from safegym.simulators.makers import load_plugins as _load_plugins
from safegym.simulators.vary import Vary
from safegym.studies.choose.api import choose
from safegym.studies.choose.logged import choose_data
from safegym.studies.choose.result import Choice
from safegym.studies.envelope.api import envelope
from safegym.studies.envelope.result import Envelope
from safegym.studies.repair.api import repair
from safegym.studies.repair.result import Repair
from safegym.studies.safe_starts.api import safe_starts
from safegym.studies.safe_starts.result import SafeStarts
from safegym.wrappers.noise import ActionNoise, ObservationNoise
from safegym.wrappers.safety import PACSafetyWrapper
from safegym.wrappers.shield import Shield
from safegym.wrappers.vector import VectorPACSafetyWrapper

__version__ = "0.1.0"
__all__ = [
    "PID",
    "RBC1",
    "RBC2",
    "SBC",
    "ActionNoise",
    "Ball",
    "Box",
    "Calibrated",
    "Certificate",
    "Choice",
    "Ellipsoid",
    "Envelope",
    "EpisodeCertificate",
    "Episodes",
    "Exact",
    "Measure",
    "NotTerminated",
    "ObservationNoise",
    "PACSafetyWrapper",
    "Region",
    "Repair",
    "SB3Policy",
    "SafeGymError",
    "SafeGymWarning",
    "SafeStarts",
    "Shield",
    "StateCertificate",
    "Vary",
    "VectorPACSafetyWrapper",
    "audit",
    "certify",
    "certify_data",
    "check",
    "choose",
    "choose_data",
    "collect",
    "compare",
    "envelope",
    "load",
    "register_adapter",
    "repair",
    "replay",
    "safe_starts",
]


_load_plugins()  # so that `gym.make` knows the bundled ids


def __getattr__(name: str) -> object:
    """Load `safegym.sb3` when it is first used, since it imports torch."""
    if name != "sb3":
        raise AttributeError(f"module 'safegym' has no attribute {name!r}")
    return importlib.import_module("safegym.sb3")
