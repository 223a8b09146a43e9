"""Running a part of a benchmark in a process of its own, and reading its peak memory."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any


def peak_bytes(process: int | str = "self") -> int:
    """Return a process's peak resident memory. `getrusage` would count its parent's as well."""
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def in_new_process(module: str, *arguments: Any) -> Any:
    """Run a module of the benchmarks on some JSON, and return the JSON of its last line."""
    command = [sys.executable, "-m", module, json.dumps(arguments)]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])
