"""Write one small file of each result type, or of the types named on the command line.

Once a release has written format version 1, these files must not change: they prove that later
releases still read it. See docs/files.md.
"""

import sys
from pathlib import Path

import jax

import pnlp_jax as pn
from pnlp_jax.fileformat.archive import FORMAT_VERSION

if __name__ == "__main__":
    if FORMAT_VERSION != 1:
        sys.exit(f"This release writes version {FORMAT_VERSION}. Keep the files of version 1.")
    jax.config.update("jax_enable_x64", True)
    here = Path(__file__).resolve().parent
    sys.path.insert(0, str(here.parent))
    import examples

    (here / "version_1").mkdir(exist_ok=True)
    for name in sys.argv[1:] or examples.TYPES:
        path = here / "version_1" / f"{name}.npz"
        pn.save(path, examples.result(name))
        print(f"{path.name}: {path.stat().st_size:,} bytes", flush=True)
    for name, (run, budget) in ({} if sys.argv[1:] else examples.UNFINISHED).items():
        run(checkpoint=here / "version_1" / f"checkpoint_{name}.npz", **budget)
