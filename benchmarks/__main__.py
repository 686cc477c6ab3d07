"""Every speed benchmark, each in a process of its own. Name some to run only those."""

import subprocess
import sys

ALL = (
    "tebd",
    "gradient",
    "sensitivities",
    "everyday",
    "storm",
    "vectors",
    "trg",
    "dmrg",
    "sampling",
    "kinetics",
    "guided",
    "splitting",
    "scaling",
    "many_ranks",
)

if __name__ == "__main__":
    failed = []
    for name in sys.argv[1:] or ALL:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
