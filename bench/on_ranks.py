"""One transient solve and one streaming triad, on however many ranks this is started with."""

import json
import sys
import time
from pathlib import Path

import sparsemc.distributed as dist
from sparsemc.distributed.world import world

#: The entries of each of the triad's three vectors, over all ranks: far more than any cache.
TRIAD = 20_000_000
#: The solve and the triad are each timed so often, and the best time counts.
SOLVES, TRIADS = 2, 100


def timed(function):
    world().comm.barrier()
    started = time.perf_counter()
    result = function()
    return world().largest(time.perf_counter() - started), result


def triad_seconds():
    a, b, c = (world().PETSc.Vec().createMPI(TRIAD) for _ in range(3))
    for vector in (a, b, c):
        vector.set(1.0)
    return min(timed(lambda: a.waxpy(3.0, b, c))[0] for _ in range(TRIADS))


def main(path, constants, reward, t):
    log = world().PETSc.Log
    log.begin()
    build, chain = timed(lambda: dist.read(path, constants=json.loads(constants)))
    solves, event = [], log.Event("solve")
    for _ in range(SOLVES):
        with event:
            solves.append(timed(lambda: dist.expected_reward(chain, reward, float(t))))
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    found, traffic = solves[0][1], event.getPerfInfo()
    products = 2 * SOLVES * found.stats["products"]  # PETSc counts a message at both its ends.
    report = {
        "states": chain.n_states,
        "value": found.value,
        "bound": found.error,
        "proved": found.proved,
        "method": found.method,
        "products": found.stats["products"],
        "seconds": min(seconds for seconds, _ in solves),
        "build_seconds": build,
        "peak_bytes": world().largest(peak),
        "messages_per_product": world().total(traffic["numMessages"]) / products,
        "bytes_sent_per_product": world().total(traffic["messageLength"]) / products,
        "triad_seconds": triad_seconds(),
    }
    if dist.rank() == 0:
        print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
