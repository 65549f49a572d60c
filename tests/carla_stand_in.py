"""A stand-in that speaks CARLA's wire protocol to the real client. Its physics is a toy, not CARLA's.

It has CARLA's awkward habits: settings take effect on the next tick, speed sags in gear 0, a new car ignores
its throttle for a while, a new road is not solid at once, and a car beside it falls.
Run as a program, it prints its port on the loopback interface.
"""

import argparse
import contextlib
import os
import random
import socket
import struct
import threading
import time
from dataclasses import dataclass, field

import msgpack

START_DELAY, SHIFT_DELAY, MESH_DELAY = 45, 10, 30
ROAD = (0, 4000), (0, 7)
FAULTS = ["hangs", "dies", "blocked", "jitter", "hidden-state", "no-road", "no-throttle", "no-brake", "veers"]
BOX = [[0.0, 0.0, 0.7], [2.4, 1.1, 0.7], [0.0, 0.0, 0.0]]
DEFAULT_SETTINGS = [False, False, [False], True, 0.01, 10, 0.0, True, 3000.0, 2000.0, True]
TOWN = '<?xml version="1.0"?><OpenDRIVE><header><geoReference>+lat_0=0 +lon_0=0</geoReference></header></OpenDRIVE>'
VOID = object()


@dataclass
class Car:
    description: list
    location: list
    speed: float = 0.0
    control: list = field(default_factory=lambda: [0.0, 0.0, 0.0, False, False, False, 0])
    gear: int = 0
    age: int = 0
    throttled: int = 0
    engine: float = 0.0

    def advance(self, seconds, fault):
        throttle, _, brake, _, _, manual, gear = self.control
        throttle, brake = throttle * (fault != "no-throttle"), brake * (fault != "no-brake")
        self.age += 1
        self.throttled = self.throttled + 1 if throttle else 0
        self.gear = gear if manual else max(self.gear, self.throttled > SHIFT_DELAY)
        push = 7 * throttle * (self.gear > 0 and self.age > START_DELAY) - 6 * brake - 1 - 0.2 * self.speed
        push -= 12 * (self.gear == 0)
        if not manual:
            push += random.uniform(-0.2, 0.2) + (self.engine if fault == "hidden-state" else 0)
            self.engine = self.speed / 2
        self.speed = max(
            0.0,
            self.speed + seconds * push + (random.choice([-1, 1]) * random.uniform(0.5, 3) if fault == "jitter" else 0),
        )
        x, y, z = self.location
        carried = (
            fault != "no-road"
            and z > -0.1
            and all(low <= at <= high for at, (low, high) in zip((x, y), ROAD, strict=True))
        )
        self.location = [
            x + seconds * self.speed,
            y + 0.2 * (fault == "veers"),
            max(0.0, z - 0.05) if carried else z - 0.05,
        ]


class StandIn:
    def __init__(self, options):
        self.options, self.lock = options, threading.RLock()
        self.new = options.client == "0.9.16"
        self.settings = self.effective = DEFAULT_SETTINGS
        self.cars, self.watchers, self.calls = {}, [], {}
        self.episode = self.frame = self.last_id = 1
        self.map = self.next_map = TOWN
        self.loading, self.solid_from = False, 0
        self.rpc, self.stream = (socket.create_server(("127.0.0.1", 0)) for _ in range(2))

    def token(self):
        return [struct.pack("<IHBB16s", 1, self.stream.getsockname()[1], 1, 1, socket.inet_aton("127.0.0.1"))]

    def advance(self):
        flags, self.loading = int(self.loading), False
        if flags:
            self.episode, self.map, self.cars = self.episode + 1, self.next_map, {}
            self.solid_from = self.frame + MESH_DELAY
        seconds = self.effective[2][1] if self.effective[2][0] else 0.013
        for car in self.cars.values():
            fault = self.options.fault if self.calls.get("tick_cue", 0) >= self.options.after else None
            car.advance(seconds, "no-road" if self.frame < self.solid_from else fault)
        self.effective, self.frame = self.settings, self.frame + 1
        body = struct.pack("<QQd6f", 16 + self.new, self.frame, self.frame * 0.05, *[0] * 6)
        body += struct.pack("<Qdf3iI", self.episode, time.time(), seconds, 0, 0, 0, flags)
        for number, car in self.cars.items():
            body += struct.pack("<IB15f", number, 1, *car.location, 0, 0, 0, car.speed, *[0] * 8)
            body += struct.pack("<3f3?ifB?IB24x", *car.control[:6], car.gear, 30, 0, False, 0, 0)
        for watcher in list(self.watchers):
            try:
                watcher.sendall(struct.pack("<I", len(body)) + body)
            except OSError:
                self.watchers.remove(watcher)
        return self.frame

    def actor(self, number):
        return [number, 0, self.cars[number].description, BOX, b"\x0e", b""]

    def command(self, kind, number, argument=None):
        if number not in self.cars:
            return [[0, ["actor not found"]]]
        car = self.cars[number]
        if kind == 1:
            del self.cars[number]
        elif kind == 2:
            car.control = argument
        elif kind == 6:
            car.location = argument[0]
        elif kind == 8:
            car.speed = argument[0]
        return [[1, number]]

    def value(self, name, *arguments):
        match name:
            case "version":
                return self.options.version or self.options.client
            case "get_episode_info":
                return [self.episode, self.token()]
            case "get_sensor_token":
                return self.token()
            case "get_episode_settings":
                return self.settings
            case "set_episode_settings":
                self.settings = arguments[0]
                return self.frame
            case "get_required_files" | "query_lights_state":
                return []
            case "get_map_info":
                return ["StandIn", []]
            case "get_map_data":
                return self.map
            case "copy_opendrive_to_file":
                self.next_map = arguments[0]
                self.calls["pedestrian_navigation"] = int(arguments[1][6])
                return VOID
            case "load_new_episode":
                if not self.effective[0]:
                    self.calls["load_while_streaming"] = 1
                self.loading = True  # as in Unreal, the level opens on the next tick
                if arguments[1]:
                    self.settings = DEFAULT_SETTINGS
                return VOID
            case "get_actor_definitions":
                return [
                    [1, "vehicle.tesla.model3", "vehicle", [["role_name", 3 + self.new, "autopilot", [], True, False]]]
                ]
            case "spawn_actor":
                place = arguments[1][0]
                if (self.options.fault == "blocked" and self.cars) or any(
                    abs(car.location[0] - place[0]) < 5 for car in self.cars.values()
                ):
                    raise LookupError("Spawn failed because of collision at spawn position")
                self.last_id += 1
                self.cars[self.last_id] = Car(arguments[0], place)
                return self.actor(self.last_id)
            case "get_actors_by_id":
                return [self.actor(number) for number in arguments[0] if number in self.cars]
            case "get_actor_bounding_box":
                return BOX
            case "tick_cue":
                return self.advance()
            case "status":
                return {"cars": len(self.cars), "settings": self.settings, "calls": self.calls}
        raise LookupError(f"the stand-in lacks {name}")

    def answer(self, name, arguments):
        self.calls[name] = self.calls.get(name, 0) + 1
        if name != "status" and self.calls.get("tick_cue", 0) >= self.options.after:
            if self.options.fault == "dies":
                os._exit(1)
            if self.options.fault == "hangs":
                return None
        if name == "apply_batch":
            return [self.command(command[0][0], *command[0][1]) for command in arguments[0]]
        try:
            value = self.value(name, *arguments)
        except LookupError as error:
            return [[0, [str(error)]]]
        return [[False]] if value is VOID else [[1, value]]

    def serve_calls(self, connection):
        unpacker = msgpack.Unpacker()
        with connection, contextlib.suppress(OSError):
            while data := connection.recv(65536):
                unpacker.feed(data)
                for _, number, name, (metadata, *arguments) in unpacker:
                    with self.lock:
                        reply = self.answer(name, arguments)
                    if reply is not None and not metadata[0]:
                        connection.sendall(msgpack.packb([1, number, None, reply]))

    def serve_stream(self, connection):
        connection.recv(4)
        with self.lock:
            self.watchers.append(connection)

    def accept(self, listener, serve):
        while True:
            connection, _ = listener.accept()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=serve, args=(connection,), daemon=True).start()

    def run(self):
        for pair in ((self.rpc, self.serve_calls), (self.stream, self.serve_stream)):
            threading.Thread(target=self.accept, args=pair, daemon=True).start()
        print(self.rpc.getsockname()[1], flush=True)
        parent = os.getppid()
        while os.getppid() == parent:
            time.sleep(0.01)
            with self.lock:
                if not (self.settings[0] and self.effective[0]):
                    self.advance()


def status(port):
    """The stand-in's count of cars, its settings and how often each call was made."""
    with socket.create_connection(("127.0.0.1", port), timeout=5) as connection:
        connection.sendall(msgpack.packb([0, 0, "status", [[False]]]))
        return msgpack.unpackb(connection.recv(65536))[3][0][1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--client", default="0.9.16", help="the client version whose wire format is spoken")
    parser.add_argument("--version", help="the version that the server claims")
    parser.add_argument("--fault", choices=FAULTS)
    parser.add_argument("--after", type=int, default=0, help="ticks before the fault begins")
    StandIn(parser.parse_args()).run()
