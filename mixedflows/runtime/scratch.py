"""Files that are written under a scratch name, and take their place only once all are whole."""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from mpi4py import MPI

from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import from_root


def destination(comm: MPI.Comm, path: str | PathLike | None) -> Path:
    """Give every rank the path that a user named on rank 0, with "~" expanded."""

    def read() -> Path:
        if not isinstance(path, str | PathLike):
            raise InputError(f"expected the path of a file, not {path!r}")
        return Path(os.path.expanduser(path)).absolute()

    return from_root(comm, read)


@contextmanager
def staged(comm: MPI.Comm, path: Path, companions: str = "") -> Iterator[Path]:
    """Lend a path of the same name in a scratch folder, then move all in it beside `path`.

    Collective. If the block raises, which it must do on every rank, old files stay as they were.

    Args:
        comm: The ranks that write.
        path: The file or folder that is wanted. Missing folders are made.
        companions: A regular expression for the other files that belong to it, relative to its
            folder. Old ones are removed.
    """
    try:
        folder = from_root(comm, lambda: _scratch_folder(path))
        try:
            yield folder / path.name
            comm.barrier()
            from_root(comm, lambda: _publish(folder, path, companions))
        finally:
            if comm.rank == 0:
                shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:  # Name the user's file, and not the scratch one.
        raise OSError(error.errno or errno.EIO, error.strerror or str(error), str(path)) from error


def _scratch_folder(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    beside = None if _is_device(path) else path.parent
    return Path(tempfile.mkdtemp(prefix=".partial-", dir=beside))


def _is_device(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


def _publish(folder: Path, path: Path, companions: str) -> None:
    moves = {path.parent / f.relative_to(folder): f for f in folder.rglob("*") if f.is_file()}
    for target, source in moves.items():
        with source.open("r+b") as file:  # Some file systems report a full disk only now.
            os.fsync(file.fileno())
        if target.is_dir() or (target.exists() and not os.access(target, os.W_OK)):
            code = errno.EISDIR if target.is_dir() else errno.EACCES
            raise OSError(code, os.strerror(code))
        target.parent.mkdir(exist_ok=True)
    for target in sorted(moves, key=lambda target: target == path):  # What refers to others, last.
        if target.is_symlink() or _is_device(target):
            with moves[target].open("rb") as new, target.open("wb") as old:
                shutil.copyfileobj(new, old)
        else:
            shutil.move(moves[target], target)
    for parent in {target.parent for target in moves} if companions else ():
        for other in set(parent.iterdir()) - set(moves):
            if re.fullmatch(companions, other.relative_to(path.parent).as_posix()):
                other.unlink()
