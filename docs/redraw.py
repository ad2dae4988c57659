"""Run the tutorials, and renew their pictures and output: `python docs/redraw.py [PAGE...]`.

In a tutorial, the `text` block that directly follows a `python` block is what that code prints.
A block that begins with a comment such as `# compare.py` is saved so, and run in a new process.
"""

import contextlib
import io
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?", re.DOTALL)


def run(page: str) -> str:
    """Run a page's code in the current folder, and return the page with what the code printed."""
    names: dict[str, object] = {}

    def with_output(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if script := re.match(r"# (\w+\.py)\n", example[2]):
                Path(script[1]).write_text(example[2], encoding="utf-8")
                print(subprocess.check_output([sys.executable, script[1]], text=True), end="")
            else:
                exec(example[2], names)
        return example[1] + (f"\n```text\n{printed.getvalue()}```\n" if printed.tell() else "")

    return EXAMPLE.sub(with_output, page)


def redraw(path: Path) -> None:
    """Rewrite one tutorial, and put the pictures that it saves in docs/figures."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        path.write_text(run(path.read_text(encoding="utf-8")), encoding="utf-8")
        for picture in Path().glob("*.png"):
            shutil.copyfile(picture, DOCS / "figures" / picture.name)


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(DOCS.glob("tutorials/*.md")):
        redraw(Path(path).resolve())
