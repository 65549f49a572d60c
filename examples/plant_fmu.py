"""Certify the starts of an FMU under a PID. Needs `pip install fmpy`.

Pass an FMI 2.0 Model Exchange FMU that has the input `u`, the disturbance `w` and two states. With none, the model in
examples/cart_fmu is built with the C compiler.
"""

import subprocess
import sys
import tempfile
import zipfile
from ctypes import POINTER, c_double
from pathlib import Path

import fmpy
import gymnasium as gym
import numpy as np

import safegym
from safegym_envs import Plant


def built_fmu(folder):
    """Compile the example's model, and pack it with its description."""
    source = Path(__file__).with_name("cart_fmu")
    library = folder / f"cart{fmpy.sharedLibraryExtension}"
    subprocess.run(["cc", "-shared", "-fPIC", "-O2", source / "cart.c", "-o", library], check=True)
    with zipfile.ZipFile(folder / "cart.fmu", "w") as archive:
        archive.write(source / "modelDescription.xml", "modelDescription.xml")
        archive.write(library, f"binaries/{fmpy.platform}/{library.name}")
    return folder / "cart.fmu"


def derivative_of(file, folder):
    """The function `(state, action, disturbance)` of an FMU. It sets all of the FMU's state at every call."""
    description = fmpy.read_model_description(file)
    references = {variable.name: variable.valueReference for variable in description.modelVariables}
    fmu = fmpy.instantiate_fmu(fmpy.extract(file, folder / "unpacked"), description, "ModelExchange")
    fmu.setupExperiment(startTime=0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    fmu.newDiscreteStates()
    fmu.enterContinuousTimeMode()

    def derivative(state, action, disturbance):
        state = np.array(state, dtype=float)
        rates = np.empty(len(state))
        fmu.setReal([references["u"], references["w"]], [float(action[0]), float(disturbance)])
        fmu.setContinuousStates(state.ctypes.data_as(POINTER(c_double)), len(state))
        fmu.getDerivatives(rates.ctypes.data_as(POINTER(c_double)), len(rates))
        return rates

    return derivative


with tempfile.TemporaryDirectory() as name:
    scratch = Path(name)
    plant = Plant(
        derivative_of(sys.argv[1] if len(sys.argv) > 1 else built_fmu(scratch), scratch),
        ["position (m)", "speed (m/s)"],
        gym.spaces.Box(-1.0, 1.0, (1,)),
        disturbance=lambda rng: rng.normal(0, 0.2),
        dt=0.2,
        substeps=1,
        safe_set=safegym.Box([-1, -1.5], [1, 1.5]),
    )
    pid = safegym.PID(kp=2.0, kd=2.0, dt=0.2, measure=0, limits=(-1, 1))
    print(safegym.safe_starts(plant, pid, horizon=15, require=0.9, budget=20_000, seed=0))
