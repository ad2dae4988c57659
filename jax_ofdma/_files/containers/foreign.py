"""Name a format that is not read, and say how to convert it."""

import re
import zipfile
from pathlib import Path

_SAVE = "and save the channel with numpy.save"
_SIGNATURES = {
    rb"# Created by Octave|(#.*\n)*# name: .*\n# type: |Octave-1-[LB]": (
        "in Octave's own format: load it in Octave, and save it with save -v7"
    ),
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\x0a\x0d\x0d\x0a": (
        f"a packet capture, as Nexmon writes: decode it with csiread or CSIKit, {_SAVE}"
    ),
    rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": (
        "a compressed archive: unpack it first"
    ),
    rb"\x80[\x02-\x05][\x8a\x95c}\](]": (
        f"a Python pickle, which could run code: if you trust it, load it in Python, {_SAVE}"
    ),
    rb"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    rb"PAR1\x15|ARROW1": "a Parquet or Arrow table: load it with pandas, and save it as CSV",
    rb"CDF[\x01\x02\x05]": "classic NetCDF: convert it with nccopy -k nc4",
    rb"version https://git-lfs": "a Git LFS pointer, not the data: fetch that with git lfs pull",
    rb"(?i)\s*<(!doctype html|html)": "a web page, not the data: download the raw file",
    rb'\s*(\{\s*"|\[\s*[\[{])': f"JSON or a printed list: load it in Python, {_SAVE}",
    rb"[\x00-\x03][\x00-\xff][\xbb\xc1]": (
        f"probably a log of the Intel 5300 CSI Tool: decode it with csiread or CSIKit, {_SAVE}"
    ),
}


def foreign_format(path: Path) -> str | None:
    """What the file is and how to convert it, if it starts like a known format."""
    with path.open("rb") as file:
        start = file.read(512)
    known = (advice for pattern, advice in _SIGNATURES.items() if re.match(pattern, start))
    return next((f"this is {advice}" for advice in known), None)


def foreign_archive(archive: zipfile.ZipFile) -> str:
    """What a ZIP file with no NumPy array is, and how to convert it."""
    names = archive.namelist()
    if any(name.endswith("data.pkl") for name in names):
        return f"this is a PyTorch file: load it with torch.load, {_SAVE}"
    if "xl/workbook.xml" in names or "content.xml" in names:
        return "this is an Excel or OpenDocument workbook: save the sheet as CSV"
    return "this is a ZIP archive with no NumPy array: unpack it first"
