"""Execute the notebooks, and fail if any cell raises. With --write, store their fresh outputs."""

import argparse
import base64
import io
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from PIL import Image

FOLDER = Path(__file__).resolve().parent.parent / "notebooks"
CELL_SECONDS = 600
PALETTE_SIZE = 256


def with_palette(png: str) -> str:
    """The same picture in few colours, which for a plot takes about a third of the bytes."""
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    buffer = io.BytesIO()
    palette = picture.quantize(PALETTE_SIZE, method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    palette.save(buffer, format="PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode("ascii")


def store(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Write the notebook with small pictures, and with nothing about the machine that ran it."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                raise ValueError(f"Not stored, since a warning may name local files:\n{output.text}")
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


def passes(path: Path, *, write: bool) -> bool:
    started = time.perf_counter()
    try:
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(
            notebook,
            timeout=CELL_SECONDS,
            record_timing=False,
            coalesce_streams=True,
            force_raise_errors=True,
            resources={"metadata": {"path": str(path.parent)}},
        ).execute()
        if write:
            store(notebook, path)
    except (CellExecutionError, CellTimeoutError, DeadKernelError, OSError, ValueError) as error:
        print(f"FAILED {path.name}\n{error}", flush=True)
        return False
    print(
        f"ok {path.name}: {time.perf_counter() - started:.0f} s, {path.stat().st_size // 1000} kB", flush=True
    )
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all in notebooks/")
    parser.add_argument("--write", action="store_true", help="store the outputs of each that passes")
    options = parser.parse_args()
    paths = options.notebooks or sorted(FOLDER.glob("*.ipynb"))
    if not paths:
        parser.error(f"there are no notebooks in {FOLDER}")
    outcomes = [passes(path, write=options.write) for path in paths]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
