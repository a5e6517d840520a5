"""Putting new files in place only once they are whole."""

import filecmp
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """A path in a hidden folder beside the target, from which a rename is atomic."""
    with tempfile.TemporaryDirectory(
        prefix=".svgeo-", dir=path.parent, ignore_cleanup_errors=True
    ) as folder:
        yield Path(folder) / f"draft{path.suffix.lower()}"


def _prepare(draft: Path, path: Path) -> None:
    """Flush the draft, and give it the owner, group and permissions of ``path`` where allowed."""
    # Without the sync, a power cut could keep the rename and lose the content.
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    if not path.exists():
        return
    if hasattr(os, "chown"):
        old = path.stat()
        # One at a time, since a member of the group may set the group but not the owner.
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    with suppress(OSError):
        shutil.copystat(path, draft)
    shutil.copymode(path, draft)
    os.utime(draft)  # copystat also copies the old file's times.


def replace_file(draft: Path, path: Path) -> None:
    _prepare(draft, path)
    os.replace(draft, path)


def replace_files(drafts: dict[Path, Path], old: list[Path], main: Path) -> None:
    """Swap the files ``old`` for ``drafts``, which maps each target to its draft.

    No system renames several files at once. The main file leaves first and arrives last, so an
    interrupted swap can never be opened as a mixture of old and new.
    """
    same = {p for p in old if p in drafts and filecmp.cmp(p, drafts[p], shallow=False)}
    if len(set(old) - same) <= 1 and set(old) == set(drafts):  # One rename is enough.
        for path in set(old) - same:
            replace_file(drafts[path], path)
        return
    for path, draft in drafts.items():
        _prepare(draft, path if path.exists() else main)
    backup = Path(tempfile.mkdtemp(prefix=f"{main.name[:60]}-old-", dir=main.parent))
    moves = [(path, backup / path.name) for path in sorted(old, key=lambda p: p != main)]
    moves += [(drafts[path], path) for path in sorted(drafts, key=lambda p: p == main)]
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        backup.rmdir()
        raise
    shutil.rmtree(backup, ignore_errors=True)
