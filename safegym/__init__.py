from safegym.certificate import Certificate, load
from safegym.certification import certify
from safegym.methods import *
from safegym.methods import SBC, RBC1, RBC2, Exact, Calibrated
from safegym.sets import Ball, Box, Ellipsoid, NotTerminated, Region
from safegym.policies.pid import PID
from safegym.policies.sb3 import SB3Policy
