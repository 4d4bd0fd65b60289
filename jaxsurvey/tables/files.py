"""Writes a file whole or not at all."""

from pathlib import Path

from jaxsurvey.runner.storage import write_atomically


def check_writable(path: str | Path | None) -> None:
    """Fails before any work is done if a result could not be written there."""
    if path is None:
        return
    if Path(path).is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not Path(path).parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {Path(path).parent} does not exist. Create it first.")


def write_file(path: str | Path, content: bytes) -> None:
    """Replaces a file's content; on failure the old content stays."""
    check_writable(path)
    try:
        write_atomically(Path(path), content)
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror or error}.") from error
