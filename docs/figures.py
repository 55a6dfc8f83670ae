"""Redraws the pictures of the tutorial and the gallery, for `make figures`."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
#: The figure that each demo's page shows.
PICTURES = {
    "mapped": "mapped_rounds",
    "duct": "duct",
    "stokes": "reduced_stokes_errors",
    "impedance": "sweep",
    "resonances": "resonances_subdomains",
    "reduced_basis": "reduced_basis_response",
    "thermal_block": "thermal_block_rounds",
    "wave": "wave_rounds",
    "diffusion": "diffusion_rounds",
}
COMPLEX = ("impedance", "reduced_basis")

complex_python, *chosen = sys.argv[1:]
if not chosen or "tutorial" in chosen:
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "tutorial/index.md").read_text(), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-c", "\n".join(blocks)], cwd=folder, check=True)
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "tutorial")

for name in (x for x in PICTURES if not chosen or x in chosen):
    python = complex_python if name in COMPLEX else sys.executable
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([python, DOCS.parent / f"demos/demo_{name}.py", "--out", folder], check=True)
        shutil.copy(Path(folder, f"{PICTURES[name]}.png"), DOCS / f"gallery/{name}.png")
