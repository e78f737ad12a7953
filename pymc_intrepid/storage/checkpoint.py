"""A checkpoint folder: archives that are only ever replaced whole, and a lock.

    with Checkpoint(folder, "sample", identity) as checkpoint:
        sections = checkpoint.saved or {"state": new_state()}
        checkpoint.save(sections)

Each section is saved as a plain tree, and comes back as one. See docs/checkpoint-format.md.
"""

import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import filelock

from pymc_intrepid.storage import files, format1, format2
from pymc_intrepid.storage.encoding import as_tree, decode, encode, from_tree
from pymc_intrepid.storage.identity import Identity, differences

FORMAT = 3
FILE_NAME = "checkpoint.zip"
_HEADER_NAME = "header.json"

Folder = str | os.PathLike[str]
Sections = dict[str, Any]


class CheckpointError(ValueError):
    """A checkpoint cannot be used, and has been left as it was."""


def refusal(folder: Folder | None, cause: str, remedy: str) -> CheckpointError:
    return CheckpointError(f"The checkpoint in '{folder}' {cause}. It was left untouched. {remedy}")


@contextmanager
def reporting_damage(folder: Folder | None, name: str = FILE_NAME) -> Iterator[None]:
    try:
        yield
    except (CheckpointError, MemoryError):
        raise
    except Exception as error:  # Damage can upset the readers of ZIP and JSON in a dozen ways.
        remedy = f"Restore {name} from a copy, or choose another folder to start afresh."
        raise refusal(folder, f"is damaged ({type(error).__name__}: {error})", remedy) from error


class Checkpoint:
    """Holds the folder for one run. With None for a folder it saves nothing, so callers need no second path.

    `kind` names the public function that the run belongs to. Reading needs no `with`, and no particular kind.
    """

    def __init__(self, folder: Folder | None, kind: str | None, identity: Identity) -> None:
        if folder is not None and (not isinstance(folder, str | os.PathLike) or folder == ""):
            raise TypeError(f"`checkpoint` must be the path of a folder, or None, not {folder!r}.")
        # Absolute, because a simulator may change the working directory.
        self.folder = None if folder is None else Path(folder).expanduser().absolute()
        self.kind, self.identity = kind, identity
        if self.folder is not None and self.folder.exists() and not self.folder.is_dir():
            raise CheckpointError(
                f"`checkpoint` must be a folder, but '{self.folder}' is a file. Choose another path."
            )
        self.saved: Sections | None = None  # As found on entry, or by `load`.
        self._replaces_format1 = False

    def __enter__(self) -> Self:
        folder = self.folder
        if folder is None:
            return self
        self.read()  # Refuse before locking, which writes to the folder.
        folder.mkdir(parents=True, exist_ok=True)
        try:
            self._lock = files.lock(folder)
        except filelock.Timeout:
            remedy = "Wait for that run or stop it. `read_draws` can look at a run of `sample` meanwhile."
            raise refusal(folder, "is in use by another run", remedy) from None
        try:
            self.saved = self.read()
        except BaseException:
            self._lock.release()
            raise
        self._replaces_format1 = format1.SECTION in (self.saved or ())
        return self

    def __exit__(self, *_: object) -> None:
        if self.folder is not None:
            self._lock.release()

    def _opened(self, name: str) -> zipfile.ZipFile | None:
        """A copy in memory of one of the folder's archives, if it exists. Reading a member checks its CRC."""
        with suppress(FileNotFoundError):
            if self.folder is not None:
                content = files.read_whole(self.folder / name)
                with reporting_damage(self.folder, name):
                    return zipfile.ZipFile(io.BytesIO(content))
        return None

    def saved_identity(self) -> Identity:
        """What the folder's checkpoint is of, or nothing if there is none."""
        archive = self._opened(FILE_NAME)
        with reporting_damage(self.folder):
            return dict(json.loads(archive.read(_HEADER_NAME)).get("identity", {})) if archive else {}

    def read(self, name: str = FILE_NAME) -> Sections | None:
        """What was last saved, or None if nothing was. It needs no lock, so a run may be going on."""
        if (archive := self._opened(name)) is None:
            return None
        with reporting_damage(self.folder, name):
            self._require_match(header := json.loads(archive.read(_HEADER_NAME)))
            names = header["sections"]
            parts = {x: (json.loads(archive.read(f"{x}.json")), archive.read(f"{x}.bin")) for x in names}
            if header["format"] == 1:
                sections = format1.migrated(header["kind"], parts)
            else:
                sections = {section: decode(*part) for section, part in parts.items()}
            return format2.migrated(header["kind"], sections) if header["format"] <= 2 else sections

    def _require_match(self, header: dict[str, Any]) -> None:
        if (number := header["format"]) > FORMAT:
            cause = f"is from a newer version of pymc-intrepid (format {number}; this one reads {FORMAT})"
            raise refusal(self.folder, cause, "Upgrade pymc-intrepid to go on with it.")
        if self.kind not in (None, kind := header["kind"]):
            raise refusal(self.folder, f"belongs to `{kind}`, not to `{self.kind}`", "Choose another folder.")
        if found := differences(header["identity"], self.identity):
            remedy = "Undo the change to resume it, or choose another folder to start afresh."
            raise refusal(self.folder, f"is of {found}", remedy)

    def load(self) -> Sections:
        """Bring `saved` up to date, for a reader that has no use for an empty folder."""
        self.saved = self.read()
        if self.saved is None:
            owner = f"`{self.kind}`" if self.kind else "`sample` or `failure_probability`"
            raise CheckpointError(
                f"There is no checkpoint in '{self.folder}'. Pass the folder given to {owner}."
            )
        return self.saved

    def read_part(self, name: str, section: str, hint: Any) -> Any:
        """A section of a file that the run refers to, and so must exist, as a value of this type."""
        with reporting_damage(self.folder, name):
            if (sections := self.read(name)) is None:
                raise FileNotFoundError(f"{name} is missing")
            return from_tree(hint, sections[section])

    def save(self, sections: Mapping[str, Any], name: str = FILE_NAME) -> None:
        """Whatever stops this, the folder holds either these sections or the ones saved before."""
        if self.folder is None:
            return
        if getattr(self._lock, "compromise", None):
            raise refusal(self.folder, "has been taken over by another run", "Let that run finish it.")
        try:
            if self._replaces_format1:
                files.replace_whole(self.folder / format1.KEPT_AS, files.read_whole(self.folder / FILE_NAME))
                self._replaces_format1 = False
            files.replace_whole(self.folder / name, self._archive(sections))
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not save the checkpoint in '{self.folder}': {error.strerror or error}. What was "
                "saved before is intact. Make room or mend the folder, and repeat the call to resume",
            ) from error

    def _archive(self, sections: Mapping[str, Any]) -> bytes:
        header = {"format": FORMAT, "kind": self.kind, "identity": self.identity, "sections": list(sections)}
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            archive.writestr(_HEADER_NAME, json.dumps(header, indent=1))
            for name, section in sections.items():
                node, block = encode(as_tree(section))
                text = json.dumps(node, allow_nan=False)
                archive.writestr(f"{name}.json", text, zipfile.ZIP_DEFLATED, compresslevel=1)
                archive.writestr(f"{name}.bin", block)
        return content.getvalue()
