"""Run the examples of the manual's pages, or of those named, and write in what they give.

A ``python`` block may be followed by a ``text output`` block, which holds what it prints, and then
by an image, which is the figure that it draws. `tests/test_docs.py` checks the printed output.
"""

import contextlib
import io
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(\n```text output\n(?P<output>.*?)```\n)?"
    r"(\n!\[[^\]]*\]\((?P<image>[^)]+)\))?",
    flags=re.DOTALL,
)


def run(page: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Run a page's examples in one namespace, and yield each with what it printed."""
    names: dict[str, object] = {}
    for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], page.name, "exec"), names)
        yield example, re.sub(r" +\n", "\n", printed.getvalue())


def update(page: Path) -> None:
    """Rewrite a page's output blocks and figures."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    text, pieces, done = page.read_text(encoding="utf-8"), [], 0
    for example, printed in run(page):
        if example["output"] is not None:
            pieces += [text[done : example.start("output")], printed]
            done = example.end("output")
        if example["image"]:
            plt.savefig(page.parent / example["image"], dpi=110, bbox_inches="tight")
    plt.close("all")
    page.write_text("".join([*pieces, text[done:]]), encoding="utf-8")


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages:
            print(page.name, flush=True)
            update(page)
