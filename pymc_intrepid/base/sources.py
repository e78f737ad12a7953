"""Digests of the package's own source, so that no cache outlives the code that filled it."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^ *from pymc_intrepid([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def with_imports(paths: Iterable[Path]) -> set[Path]:
    """These files, and every file of the package that they import, directly or not."""
    found, waiting = set(), list(paths)
    while waiting:
        if (path := waiting.pop()) not in found and path.is_file():
            found.add(path)
            for module, names in _IMPORT.findall(path.read_text("utf-8")):
                place = _PACKAGE.joinpath(*module.split("."))
                waiting += [place.with_suffix(".py"), *(place / f"{x}.py" for x in re.findall(r"\w+", names))]
    return found


def source_digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(with_imports(paths)))).hexdigest()
