"""Replace files only once their successors are complete."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

FilePath = str | os.PathLike[str]


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Give a draft to write to. It takes the place of `path` unless the block raises."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Make it, or choose another.")
    with _scratch_folder(target.parent) as folder:
        draft = folder / target.name
        yield draft
        _finish(draft, target)
        os.replace(draft, target)


@contextmanager
def replacing_all(folder: Path, outdated: Sequence[str] = ()) -> Iterator[Path]:
    """Give a folder of drafts, which all replace their namesakes in `folder`, or none does.

    The files named in `outdated` go with the old ones.
    """
    with _scratch_folder(folder) as drafts:
        yield drafts
        names = sorted(path.name for path in drafts.iterdir())
        for name in names:
            _finish(drafts / name, folder / name)
        _swap(drafts, folder, [*names, *outdated])


def require_writable(folder: Path, option: str) -> None:
    """Fail now, not after the fit, if `folder` cannot be made or written to. Leaves no trace."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with _scratch_folder(existing) as scratch:
            (scratch / "probe").touch()
    except OSError as error:
        raise ValueError(
            f"Cannot write to {folder}: {error.strerror}. Give {option} another folder."
        ) from None


def _swap(drafts: Path, folder: Path, names: Sequence[str]) -> None:
    """Move the drafts in, and remove files that have none. After any error, undo it all."""
    originals = _new_folder(folder, "earlier")
    changed: list[str] = []
    name = ""
    try:
        for name in names:
            _keep_original(folder / name, originals / name)
        for name in names:
            # Noted first, so that Ctrl-C cannot fall between a change and its note.
            changed.append(name)
            try:
                if (drafts / name).exists():
                    os.replace(drafts / name, folder / name)
                else:
                    (folder / name).unlink(missing_ok=True)
            except OSError:
                changed.pop()
                raise
    except BaseException as error:
        # If this fails too, the folder of originals stays.
        for undone in changed:
            if os.path.lexists(originals / undone):
                os.replace(originals / undone, folder / undone)
            else:
                (folder / undone).unlink(missing_ok=True)
        shutil.rmtree(originals, ignore_errors=True)
        if isinstance(error, OSError):
            raise OSError(
                f"Cannot replace {folder / name}: {error.strerror or error}. If another program "
                "has it open, close it there. The earlier files are unchanged."
            ) from error
        raise
    shutil.rmtree(originals, ignore_errors=True)


def _keep_original(path: Path, copy: Path) -> None:
    if path.is_symlink():
        copy.symlink_to(path.readlink())
    elif path.exists():
        try:
            os.link(path, copy)
        except OSError:
            # Some file systems have no hard links.
            shutil.copy2(path, copy)


def _finish(draft: Path, target: Path) -> None:
    """Put the draft on the disk, with the permissions of the file that it will replace."""
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
    if target.exists():
        draft.chmod(target.stat().st_mode)


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    folder = _new_folder(parent, "partial")
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _new_folder(parent: Path, purpose: str) -> Path:
    """Make a hidden folder with a fresh name, in one attempt.

    On Windows, `tempfile` takes "access denied" for a clash of names and tries almost for ever.
    There, too, files made in a private folder stay private after they are moved out.
    """
    folder = parent / f".{purpose}-{os.urandom(6).hex()}"
    folder.mkdir(0o777 if os.name == "nt" else 0o700)
    return folder
