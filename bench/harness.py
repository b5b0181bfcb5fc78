"""Measuring tools that the benchmark suites share."""

from __future__ import annotations

import json
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
MODELS = ROOT / "models"

_REPORT = """
import json as _json
_peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024
print("\\n" + _json.dumps({"peak_bytes": _peak, **globals().get("report", {})}))
"""


def in_new_process(code: str, timeout: float = 900) -> dict[str, Any]:
    """Run ``code`` in a new interpreter. Return its ``report`` dict, with its ``peak_bytes``."""
    program = textwrap.dedent(code) + _REPORT
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=timeout, cwd=ROOT
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return json.loads(done.stdout.splitlines()[-1])
