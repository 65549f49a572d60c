"""A CARLA server held by one client: synchronous while it is held, and left as it was found."""

import atexit
import contextlib
import getpass
import importlib.util
import platform
import re
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from safegym.errors import ArgumentError, SafeGymError, SafeGymWarning, import_extra
from safegym.utils.validation import integer, number
from safegym_envs.driving.road import TICK

ROAD_LENGTH, LANE_WIDTH = 4000.0, 7.0
_TESTED = ("0.9.15", "0.9.16")
_INSTALLABLE = "0.9.16"  # pip has older clients only for Pythons that safegym does not run on
_RELEASE_COMMITS = {"294096e": "0.9.16"}  # a server that was built from source reports its commit
_VEHICLE, _ROLE = "vehicle.tesla.model3", "safegym"
_FAREWELL_SECONDS = 0.5
_ROAD_NAME = "safegym straight road"
_OPENDRIVE = f"""<?xml version="1.0"?>
<OpenDRIVE>
<header revMajor="1" revMinor="4" name="{_ROAD_NAME}" version="1">
<geoReference><![CDATA[+proj=tmerc +lat_0=0 +lon_0=0]]></geoReference></header>
<road name="{_ROAD_NAME}" length="{ROAD_LENGTH}" id="1" junction="-1"><link/>
<planView><geometry s="0" x="0" y="0" hdg="0" length="{ROAD_LENGTH}"><line/></geometry></planView>
<elevationProfile><elevation s="0" a="0" b="0" c="0" d="0"/></elevationProfile>
<lanes><laneOffset s="0" a="0" b="0" c="0" d="0"/><laneSection s="0">
<center><lane id="0" type="none" level="false"/></center>
<right><lane id="-1" type="driving" level="false"><link/>
<width sOffset="0" a="{LANE_WIDTH}" b="0" c="0" d="0"/></lane></right>
</laneSection></lanes></road>
</OpenDRIVE>
"""


class CarlaError(SafeGymError):
    """The CARLA server cannot be used."""


def _import_client() -> Any:
    if (sys.version_info >= (3, 13) or sys.platform == "darwin") and not importlib.util.find_spec("carla"):
        raise CarlaError(
            f"pip has no carla client for Python {platform.python_version()} on {platform.system()}. Use Python 3.11 "
            "or 3.12 on Linux or Windows, and there: pip install 'pac-safegym[carla]'."
        )
    return import_extra("carla", "carla")


def _release(version: str) -> str:
    """The release that a reported version stands for, or else its commit."""
    found = re.match(r"\d+\.\d+\.\d+|[0-9a-f]{7}|.*", version)
    assert found is not None
    return _RELEASE_COMMITS.get(found[0], found[0])


class CarlaServer:
    """Connects on `open`. Any failure or interrupt inside `guarded` cleans the server up."""

    def __init__(self, host: str, port: int, timeout: float, rendering: bool) -> None:
        if not isinstance(host, str) or not host:
            raise ArgumentError(f"host={host!r} is not allowed: give a name or an address, such as '127.0.0.1'.")
        self._host, self._port = host, integer("port", port, 1, 65535)
        self._timeout, self._rendering = number("timeout", timeout, 0), rendering
        self._undo = contextlib.ExitStack()
        self.carla: Any = None
        self._client: Any = None
        self._world: Any = None

    def __str__(self) -> str:
        return f"the CARLA server at {self._host}:{self._port}"

    @property
    def timeout(self) -> float:
        """The seconds to wait for the server."""
        return self._timeout

    @property
    def is_open(self) -> bool:
        """Whether the server is held."""
        return self._world is not None

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Turn the client's errors into plain ones, and clean up after any."""
        try:
            yield
        except BaseException as error:
            if self._client is not None and isinstance(error, RuntimeError):
                self._client.set_timeout(min(self._timeout, _FAREWELL_SECONDS))  # it may be dead
            self.close()
            if isinstance(error, RuntimeError | OSError):
                raise CarlaError(
                    f"No usable answer from {self}: {error}. Check that it is running (CarlaUE4.sh), or raise timeout."
                ) from error
            raise

    def open(self) -> None:
        """Take the server, load the straight road and switch to a fixed synchronous step."""
        self.carla = _import_client()
        atexit.register(self.close)
        self._lock()
        self._client = self.carla.Client(self._host, self._port, 1)
        self._client.set_timeout(self._timeout)
        self._check_version()
        self._world = self._client.get_world()
        found = self._world.get_settings()
        if found.synchronous_mode:
            self._check_nobody_ticks()
        self._on_close(lambda: self._world.apply_settings(found, _FAREWELL_SECONDS))
        # This comes first: the client can abort the process if a frame arrives while it changes worlds.
        self._synchronise()
        # Loading a world too often crashes the server, so a road that is already there is kept.
        if _ROAD_NAME not in self._world.get_map().to_opendrive():
            # Nobody walks here, so the server need not build a map for that.
            parameters = self.carla.OpendriveGenerationParameters(enable_pedestrian_navigation=False)
            self._world = self._client.generate_opendrive_world(_OPENDRIVE, parameters, reset_settings=False)
            self._synchronise()
        left_behind = [actor.id for actor in self._world.get_actors() if actor.attributes.get("role_name") == _ROLE]
        self.tick([self.carla.command.DestroyActor(actor) for actor in left_behind])

    def _synchronise(self) -> None:
        settings = self._world.get_settings()
        settings.synchronous_mode, settings.fixed_delta_seconds = True, TICK
        settings.substepping, settings.max_substep_delta_time, settings.max_substeps = True, 0.01, 10
        settings.no_rendering_mode = not self._rendering
        self._world.apply_settings(settings, self._timeout)
        self.tick([])  # settings take effect on the next tick

    def _lock(self) -> None:
        stem = Path(tempfile.gettempdir()) / f"safegym-carla-{socket.gethostbyname(self._host)}-{self._port}"
        try:
            try:
                self._hold_file(f"{stem}.lock")
            except PermissionError:  # another user's file, which may be long dead; a live client is seen ticking
                self._hold_file(f"{stem}-{getpass.getuser()}.lock")
        except filelock.Timeout as error:
            raise CarlaError(
                f"Another env is using {self}. Close it, or give each worker a server of its own."
            ) from error

    def _hold_file(self, path: str) -> None:
        self._undo.enter_context(filelock.FileLock(path, timeout=0, mode=0o666, thread_local=False))

    def _check_version(self) -> None:
        # Across versions, get_world would abort the whole process.
        versions = self._client.get_client_version(), self._client.get_server_version()
        client, server = map(_release, versions)
        if client != server:
            remedy = (
                f"pip install carla=={_INSTALLABLE}"
                if server == _INSTALLABLE
                else f"Run a {_INSTALLABLE} server, which is the only one that pip has a client for on this Python, "
                "or build the client from the server's own source"
            )
            raise CarlaError(f"The carla client has version {versions[0]}, and {self} has {versions[1]}. {remedy}.")
        if server not in _TESTED:
            warnings.warn(
                f"The scenarios were written for CARLA {' and '.join(_TESTED)}, and {self} has {versions[1]}. "
                "Run scripts/carla_self_check.py on it first.",
                SafeGymWarning,
                stacklevel=2,
            )

    def _check_nobody_ticks(self) -> None:
        try:
            frames = {self._world.wait_for_tick(_FAREWELL_SECONDS).frame for _ in range(2)}
        except RuntimeError:
            return  # frozen, as a killed client leaves it
        if len(frames) > 1:
            raise CarlaError(f"Another client is ticking {self}. Stop it, or use another server.")

    def _on_close(self, action: Any) -> None:
        def attempt() -> None:
            with contextlib.suppress(RuntimeError):
                action()

        self._undo.callback(attempt)

    def spawn(self, transform: Any) -> Any:
        """A car, which `close` destroys."""
        blueprint = self._world.get_blueprint_library().find(_VEHICLE)
        blueprint.set_attribute("role_name", _ROLE)
        car = self._world.try_spawn_actor(blueprint, transform)
        if car is None:
            raise CarlaError(
                f"A car cannot be spawned on {self}: the place is blocked. Remove its actors, or restart it."
            )
        self._on_close(lambda: self._client.apply_batch_sync([self.carla.command.DestroyActor(car.id)]))
        return car

    def tick(self, commands: list[Any]) -> None:
        """Apply commands and advance one tick. Only a batch is acknowledged, so all commands go this way."""
        for response in self._client.apply_batch_sync(commands) if commands else ():
            if response.error:
                raise CarlaError(
                    f"A command failed on {self}: {response.error}. Was its world changed by another client?"
                )
        self._world.tick(self._timeout)

    def close(self) -> None:
        """Destroy the cars and restore the settings. Each step is tried, whatever became of the others."""
        atexit.unregister(self.close)
        try:
            self._undo.close()
        finally:
            self._world = self._client = None
