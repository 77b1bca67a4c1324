"""Execute the notebooks, or those named, and save them with their outputs."""

import sys
from pathlib import Path

import nbformat
from jupyter_client import KernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def execute(path: Path, kernel: KernelManager | None = None) -> nbformat.NotebookNode:
    """Return a notebook after running it in a new kernel, which starts in the notebook's folder.

    A `kernel` that is given is left running. If it already runs, it stays in its own folder.
    """
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": str(path.parent)}}
    client = NotebookClient(notebook, kernel, timeout=900, resources=resources, record_timing=False)
    try:
        return client.execute()
    finally:
        if client.kc is not None:  # nbclient disconnects only from a kernel of its own
            client.kc.stop_channels()


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        nbformat.write(execute(path), path)
