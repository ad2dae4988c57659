"""Say how to convert a file whose format is not read."""

import re
from pathlib import Path

HOW_TO_CONVERT = (
    "unpack an archive, save a workbook as CSV, and in Octave use save -v7. Load anything else in "
    "Python, and write it with numpy.save: a pickle that you trust, a file for torch.load, or a "
    "Nexmon or Intel 5300 capture through csiread"
)
# These are text, so the reader of tables would complain of a line, and not of the format.
_TEXT_FORMATS = {
    rb"# Created by Octave|(#.*\n)*# name: .*\n# type: ": (
        "in Octave's own format: load it in Octave, and save it with save -v7"
    ),
    rb"version https://git-lfs": "a Git LFS pointer, not the data: fetch that with git lfs pull",
    rb"(?i)\s*<(!doctype html|html)": "a web page, not the data: download the raw file",
    rb'\s*(\{\s*"|\[\s*[\[{])': "JSON or a printed list: load it in Python, and use numpy.save",
}


def foreign_text(path: Path) -> str | None:
    """What the file is and how to convert it, if it starts like text that is no table."""
    with path.open("rb") as file:
        start = file.read(512)
    known = (advice for pattern, advice in _TEXT_FORMATS.items() if re.match(pattern, start))
    return next((f"this is {advice}" for advice in known), None)
