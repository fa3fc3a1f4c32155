"""Print every figure on sweeps, for whatever device JAX chooses.

Usage: python experiments/all_sweeps.py

CasADi's solvers run on the CPU in any case, and qpax on the same device as we do.
"""

import subprocess
import sys
from pathlib import Path

SCRIPTS = (
    "sweep_speed",
    "scattered_speed",
    "layer_speed",
    "receding_horizon",
    "sequential_steps",
    "scaling",
)


def main() -> None:
    # One process after another, as each takes most of a GPU's memory.
    failed = []
    for name in SCRIPTS:
        print(f"\n## {name}.py", flush=True)
        if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"These did not finish: {', '.join(failed)}")


if __name__ == "__main__":
    main()
