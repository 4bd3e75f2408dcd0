"""Rows a second through `up` to websocket clients, their delay from ingest, and how many are lost.

Each connection follows the vehicles of one owner, which report once a second, and `--watchers` connections
follow the same owner. The delay runs from when the request that carries a fix is due to the reading of its
frame. The sender and the clients run on this machine too.
"""

import argparse
import asyncio
import gc
import json
import resource
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
import msgspec
import numpy as np
import psutil
import uvloop
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

from benchmarks.against import add_against, versions
from benchmarks.live_rig import stolen_seconds
from testbed.command import Running
from testbed.process import free_port

KEY, POSTS_A_SECOND, WARM_UP_S = "benchmark", 4, 20
_FIX = b'{"vehicle_id":"v%d","owner_id":"o%d","time":%%d,"lat":%%.6f,"lon":%.5f,"speed_kmh":40}'


class Row(msgspec.Struct, gc=False):
    vehicle_id: str
    time: str


class Frame(msgspec.Struct, gc=False):
    data: list[Row]
    missed: int = 0


class Received:
    def __init__(self):
        self.vehicles, self.times, self.read_at, self.frame_rows, self.missed = [], [], [], [], 0
        self.readers = []  # the connection of each frame

    async def read(self, number, socket):
        with suppress(ConnectionClosed):
            await self._read(number, socket)

    async def _read(self, number, socket):
        decode = msgspec.json.Decoder(Frame).decode
        while True:
            frame = decode(await socket.recv(decode=False))
            self.read_at.append(time.time())
            self.frame_rows.append(len(frame.data))
            self.readers.append(number)
            self.missed += frame.missed
            for row in frame.data:
                self.vehicles.append(row.vehicle_id)
                self.times.append(row.time)


def send(port, args, seconds):
    """On time whether or not the last request has been answered. Gives each request's time and size."""
    each = args.rows // args.connections
    parts = [[] for _ in range(POSTS_A_SECOND)]
    for van in range(args.rows // args.watchers):
        turn = van if args.scattered else van // each
        parts[turn % POSTS_A_SECOND].append(_FIX % (van, van // each, 10 + van / 10_000))
    bodies = [b"\n".join(part) for part in parts]
    headers, began, sent, replies = {"X-API-Key": KEY}, time.time(), [], []
    with httpx.Client(headers=headers, trust_env=False, timeout=60) as http, ThreadPoolExecutor(4) as threads:
        for n in range(seconds * POSTS_A_SECOND):
            due = began + n / POSTS_A_SECOND
            time.sleep(max(0, due - time.time()))
            due_ms, count = int(due * 1000), len(parts[n % POSTS_A_SECOND])
            body = bodies[n % POSTS_A_SECOND] % ((due_ms, 45 + (due - began) / 10_000) * count)
            replies.append(threads.submit(http.post, f"http://127.0.0.1:{port}/api/ingest", content=body))
            sent.append((due_ms, count * args.watchers))
        for reply in replies:
            reply.result().raise_for_status()
    return np.array(sent)


async def subscribed(port, owner, args):
    socket = await connect(f"ws://127.0.0.1:{port}/ws?token={KEY}", proxy=None, ping_interval=None)
    each = args.rows // args.connections
    devices = {"resources": {"deviceId": [f"v{owner * each + n}" for n in range(each)]}}
    wanted = devices if args.by_device else {"userId": f"o{owner}"}
    await socket.send(json.dumps({"action": "subscribe", "dataClass": "ts", **wanted}))
    assert json.loads(await socket.recv())["status"] == 201
    return socket


def cpu_seconds(up):
    family = {psutil.Process(), *up.note_family()}
    return Counter({process: sum(process.cpu_times()[:2]) for process in family})


async def measure(port, up, args):
    received, sockets = Received(), []
    for first in range(0, args.connections, 100):
        owners = (n // args.watchers for n in range(first, min(first + 100, args.connections)))
        sockets += await asyncio.gather(*(subscribed(port, owner, args) for owner in owners))
    readers = [asyncio.create_task(received.read(*socket)) for socket in enumerate(sockets)]
    gc.disable()  # its pauses would count as delay
    await asyncio.to_thread(send, port, args, 1)  # the job meets each vehicle, and the fan-out job starts
    await caught_up(received, args.rows)

    sending = asyncio.create_task(asyncio.to_thread(send, port, args, WARM_UP_S + args.seconds))
    await asyncio.sleep(WARM_UP_S)
    before, stolen_before = cpu_seconds(up), stolen_seconds()
    sent = await sending
    print(f"cores stolen: {(stolen_seconds() - stolen_before) / args.seconds:.2f}")
    cores = {process: (used - before[process]) / args.seconds for process, used in cpu_seconds(up).items()}
    await caught_up(received, args.rows + sent[:, 1].sum())
    busy = sorted((process.pid, process.name(), used) for process, used in cores.items() if used > 0.005)
    print("cores, this process first:", ", ".join(f"{name} {used:.2f}" for _, name, used in busy))
    closed = [socket.close_reason for socket in sockets if socket.close_code]
    print(f"{len(closed):,} connections closed", *set(closed))
    report(received, sent, args)
    for reader, socket in zip(readers, sockets, strict=True):
        reader.cancel()
        socket.transport.abort()


async def caught_up(received, count):
    deadline = time.monotonic() + 25
    while len(received.times) < count and time.monotonic() < deadline:
        await asyncio.sleep(0.2)


def report(received, sent, args):
    sent_ms = np.array([text[:-1] for text in received.times], "datetime64[ms]").astype(np.int64)
    delay_ms = np.repeat(received.read_at, received.frame_rows) * 1000 - sent_ms
    vehicles = np.array([int(name[1:]) for name in received.vehicles])
    vehicles += (
        np.repeat(received.readers, received.frame_rows) % args.watchers * (args.rows // args.watchers)
    )
    counted = sent_ms >= sent[0, 0]
    distinct = len(np.unique((sent_ms[counted] - sent[0, 0]) * args.rows + vehicles[counted]))
    timed = sent_ms >= sent[WARM_UP_S * POSTS_A_SECOND, 0]
    if not timed.any():
        raise SystemExit("no row came after the warm-up")
    p50, p99, worst = np.percentile(delay_ms[timed], [50, 99, 100])
    print(f"{args.connections:,} connections, {timed.sum() / args.seconds:,.0f} rows/s for {args.seconds} s")
    print(f"{args.rows // args.watchers:,} fixes/s sent; {np.mean(received.frame_rows):.1f} rows a frame")
    print(f"from ingest to frame: p50 {p50:.0f} ms, p99 {p99:.0f} ms, worst {worst:.0f} ms")
    total = sent[:, 1].sum()
    print(
        f"of {total:,} rows with the warm-up: {total - distinct:,} lost, {counted.sum() - distinct:,} twice"
    )
    print(f"{received.missed:,} told as missed")


def run_once(port, args):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        arguments = "up", "--dir", Path(folder, "fleet"), "--port", port, "--grpc-port", 0
        with Running(Path(folder, "log"), *arguments, settings={"api_key": KEY}) as up:
            up.wait_for("Ready")
            try:
                uvloop.run(measure(port, up, args))
            finally:
                log = Path(folder, "fleet", "flink.log").read_text().splitlines()
                print(*(line for line in log if "websockets" in line), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connections", type=int, default=2000)
    parser.add_argument("--rows", type=int, default=20_000, help="a second, in all")
    parser.add_argument("--watchers", type=int, default=4, help="connections that get each fix")
    parser.add_argument("--seconds", type=int, default=40)
    parser.add_argument(
        "--scattered", action="store_true", help="an owner's fixes come in different requests"
    )
    parser.add_argument("--by-device", action="store_true", help="name each vehicle: one row a frame")
    parser.add_argument("--runs", type=int, default=3)
    add_against(parser)
    args = parser.parse_args()
    if args.rows % args.connections or args.connections % args.watchers:
        parser.error("--rows must be a multiple of --connections, and that of --watchers")
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (args.connections + 1000, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )
    with versions(args.against) as codes:
        for run in range(args.runs):
            for code in codes.in_turns(run):
                print(f"\n{codes.label(f'Run {run + 1}', code)}")
                run_once(free_port(), args)


if __name__ == "__main__":
    main()
