"""Puts load on a proxy, and fails on any reply that is not a success."""

import json
import subprocess
import time
from dataclasses import dataclass

TARGET = "/live/items?limit=10&since=1419340238645"

SCRIPT = """
local requests, last = {}, 0
function init(args)
  if args[3] ~= "0" then wrk.method, wrk.body = "POST", string.rep("x", args[3]) end
  for route = 1, args[2] do requests[route] = wrk.format(nil, "/r" .. route .. args[1]) end
end
function request()
  last = last % #requests + 1
  return requests[last]
end
function done(summary, latency)
  local e = summary.errors
  print(string.format('{"requests":%d,"micros":%d,"errors":%d,"p50":%d,"p99":%d}', summary.requests, summary.duration,
    e.connect + e.read + e.write + e.status + e.timeout, latency:percentile(50), latency:percentile(99)))
end
"""


def output(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=300).stdout


@dataclass
class Wrk:
    connections: int = 32
    body: int = 0
    routes: int = 1
    token: str = ""

    def run(self, bench, proxy, seconds):
        options = ["-t1", f"-c{self.connections}", f"-d{seconds}s", "--timeout", "10s", "-s", bench.file("wrk.lua", SCRIPT)]
        options += ["-H", f"Countersign-Token: {self.token}"] if self.token else []
        summary = json.loads(output("wrk", *options, proxy.url, "--", TARGET, str(self.routes), str(self.body)).splitlines()[-1])
        if summary["errors"] or not summary["requests"]:
            raise SystemExit(f"{proxy.name}: {summary['errors']} errors in {summary['requests']} requests")
        return summary

    def measure(self, bench, proxy, seconds):
        self.run(bench, proxy, 1)
        before = proxy.cpu_seconds()
        summary = self.run(bench, proxy, seconds)
        return {
            "cpu": (proxy.cpu_seconds() - before) / summary["requests"],
            "rate": summary["requests"] / summary["micros"] * 1e6,
            "p50": summary["p50"] / 1000,
            "p99": summary["p99"] / 1000,
            "mib": proxy.peak_mib(),
        }


@dataclass
class Transfer:
    size: int
    direction: str

    def measure(self, bench, proxy, _seconds):
        path = bench.folder / "files" / str(self.size)
        path.parent.mkdir(exist_ok=True)
        with path.open("wb") as file:
            file.truncate(self.size)
        upload = ["--upload-file", path] if self.direction == "upload" else []
        before, began = proxy.cpu_seconds(), time.monotonic()
        report = f"%{{http_code}} %{{size_{self.direction}}}"
        got = output("curl", "-s", "--noproxy", "*", "-o", "/dev/null", "-w", report, *upload, f"{proxy.url}/r1/files/{self.size}")
        if got != f"200 {self.size}":
            raise SystemExit(f"{proxy.name}: the {self.direction} ended with status and size {got}")
        return {"cpu": proxy.cpu_seconds() - before, "seconds": time.monotonic() - began, "mib": proxy.peak_mib()}
