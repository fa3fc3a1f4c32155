"""The wait for a first answer, and for long jobs, beside the release that compiled everything.

Usage: python -m experiments.benchmarks.first_answer [names]

Each job has a fresh process with nothing cached. The release comes from the git history.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean

import jax

import pnlp_jax as pn
from experiments.shared.first_calls import FIRST, LONG
from experiments.shared.page import ROOT
from experiments.shared.report import figures, print_header, print_row, timed

RELEASE = "8e6af33"
JOBS = FIRST | LONG
PICTURE = "picture"
LIMIT_SECONDS = 900


def unpack_release(folder: Path) -> None:
    """Its package, beside today's experiments."""
    archive = folder / "release.tar"
    subprocess.run(["git", "archive", "-o", archive, RELEASE, "pnlp_jax"], cwd=ROOT, check=True)
    with tarfile.open(archive) as packed:
        packed.extractall(folder, filter="data")
    shutil.copytree(ROOT / "experiments", folder / "experiments")


def measure(name: str) -> list[float]:
    """The first call and, for a long job, one for which everything is compiled."""
    jax.config.update("jax_enable_x64", True)
    call = JOBS[name][1]()
    runs = [timed(call)]
    if name in LONG:
        if hasattr(pn, "execution"):
            with pn.execution("compiled"):
                call()
        runs.append(timed(call))
    if not all(success for success, _ in runs):
        sys.exit(f"The job {name} failed.")
    return [seconds for _, seconds in runs]


def python(root: Path, *arguments: str) -> str:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    options = {"cwd": root, "env": environment, "text": True, "timeout": LIMIT_SECONDS}
    return subprocess.check_output([sys.executable, *arguments], **options)


def in_fresh_process(root: Path, name: str) -> list[float]:
    if name != PICTURE:
        return json.loads(python(root, "-m", __spec__.name, "--child", name))
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        python(root, "-m", "pnlp_jax", "--output", f"{folder}/picture.png")
        return [time.perf_counter() - start]


def compare(release: Path, names: list[str]) -> None:
    def both(name: str) -> list[tuple[float, float]]:
        return list(zip(*(in_fresh_process(root, name) for root in (ROOT, release)), strict=True))

    def report(title: str, now: float, before: float) -> float:
        print_row([title, *(figures(x, 2) for x in (now, before, before / now))])
        return before / now

    titles = "Now, s", "All compiled, s", "Times sooner"
    if first := [name for name in names if name in FIRST]:
        print_header("First call", *titles)
        mean = geometric_mean([report(FIRST[name][0], *both(name)[0]) for name in first])
        print(f"\nIn the geometric mean, the first answer comes **{mean:.0f}** times sooner.")
    if len(first) < len(names):
        print_header("Whole job", *titles)
    if PICTURE in names:
        report("`python -m pnlp_jax`, with its imports", *both(PICTURE)[0])
    for name in (name for name in names if name in LONG):
        for title, times in zip(
            (LONG[name][0], "The same, once compiled"), both(name), strict=True
        ):
            report(title, *times)


def main() -> None:
    known = [*JOBS, PICTURE]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=known, help=f"among {known}")
    parser.add_argument("--child", choices=JOBS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        return print(json.dumps(measure(arguments.child)))
    if unknown := sorted(set(arguments.names) - set(known)):
        parser.error(f"there is no job {unknown[0]}; choose among {known}")
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(Path(folder))
        compare(Path(folder), arguments.names)


if __name__ == "__main__":
    main()
