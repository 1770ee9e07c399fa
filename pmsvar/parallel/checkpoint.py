"""Finished batches on disk, so that a run that was killed goes on where it stopped."""

import io
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pmsvar.checks.faults import warn
from pmsvar.parallel import fingerprint
from pmsvar.parallel.seeds import RandomSeed, entropy

_APPLICATION_ID = int.from_bytes(b"pmsv")
# SQLite's limit on one value is about four times this.
_PART_BYTES = 2**28
_DISK_FAULTS = ("FULL", "IOERR", "CANTOPEN", "READONLY", "BUSY", "LOCKED", "PERM")
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
CREATE TABLE run (code, fit, settings, seed, checksum);
CREATE TABLE batch (stage, number, part, content, checksum, PRIMARY KEY (stage, number, part));
"""
_REMEDY = "give checkpoint= another file name."


class _Run(NamedTuple):
    """What makes two runs the same: three fingerprints and the seed."""

    code: str
    fit: str
    settings: str
    seed: str


class Checkpoint:
    """A SQLite file, whose transactions survive a kill. It holds arrays and no pickle."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def has(self, stage: str, number: int) -> bool:
        """Tell whether a batch is there and whole. A damaged one is to be made again."""
        try:
            return bool(self._content(stage, number))
        except _Damage:
            warn("The checkpoint has a damaged batch, which is made again.", UserWarning)
            return False

    def read(self, stage: str, number: int) -> dict[str, np.ndarray]:
        """Take a batch out."""
        with np.load(io.BytesIO(self._content(stage, number))) as arrays:
            return dict(arrays)

    def write(self, stage: str, number: int, arrays: Mapping[str, Any]) -> None:
        """Put a batch in, in parts, each with the checksum of the whole."""
        np.savez(buffer := io.BytesIO(), **arrays)
        content = buffer.getvalue()
        checksum = fingerprint.of_value([stage, number, content])
        parts = [
            (stage, number, at, content[at : at + _PART_BYTES], checksum)
            for at in range(0, len(content), _PART_BYTES)
        ]
        with self._connection as connection:
            connection.execute("DELETE FROM batch WHERE stage = ? AND number = ?", (stage, number))
            connection.executemany("INSERT INTO batch VALUES (?, ?, ?, ?, ?)", parts)

    def _content(self, stage: str, number: int) -> bytes:
        query = (
            "SELECT CAST(ifnull(content, '') AS BLOB), checksum FROM batch "
            "WHERE stage = ? AND number = ? ORDER BY part"
        )
        parts = self._connection.execute(query, (stage, number)).fetchall()
        content = b"".join(part or b"" for part, _ in parts)
        if parts and parts[0][1] != fingerprint.of_value([stage, number, content]):
            raise _Damage
        return content


class _Damage(sqlite3.DatabaseError):
    """What was read does not match its checksum."""


@contextmanager
def resuming(
    path: str | os.PathLike[str] | None, fit: Any, random_seed: RandomSeed, settings: Any
) -> Iterator[tuple[Checkpoint | None, int]]:
    """Open or start the checkpoint of a run, and give the run's seed.

    ``fit`` is the content of the result that the run starts from, and ``settings`` whatever else
    decides the draws. Both count in full, so they may hold arrays, restrictions and functions.
    """
    seed = entropy(random_seed)
    if path is None:
        yield None, seed
        return
    file = Path(path).expanduser()
    file.parent.mkdir(parents=True, exist_ok=True)
    is_new = not file.exists()
    run = _Run(
        fingerprint.of_code(),
        fingerprint.of_value(fit),
        fingerprint.of_value(settings),
        str(seed),
    )
    try:
        with closing(sqlite3.connect(file)) as connection:
            connection.text_factory = lambda text: text.decode(errors="replace")
            if _is_empty(connection) and not file.stat().st_size:
                connection.executescript(_SCHEMA)
                _record(connection, run)
            run = _match(connection, run, random_seed is not None, path)
            try:
                yield Checkpoint(connection), int(run.seed)
            finally:
                # A user's function may keep state, such as a cache, that this very run has changed.
                if (after := fingerprint.of_value(settings)) != run.settings:
                    with suppress(sqlite3.Error):
                        _record(connection, run._replace(settings=after))
    except sqlite3.DatabaseError as error:
        if not any(fault in getattr(error, "sqlite_errorname", "") for fault in _DISK_FAULTS):
            raise ValueError(
                f"{path} is not a pmsvar checkpoint, or is damaged. Delete it, or {_REMEDY}"
            ) from error
        if is_new and file.is_file() and not file.stat().st_size:
            file.unlink()
        raise OSError(
            f"Cannot use the checkpoint {path}: {error}. Check its folder and the disk. The "
            "batches that it already holds are safe."
        ) from error


def _is_empty(connection: sqlite3.Connection) -> bool:
    try:
        return not connection.execute("SELECT 1 FROM sqlite_master").fetchone()
    except UnicodeDecodeError as error:  # in SQLite's own report of a damaged schema
        raise _Damage from error


def _record(connection: sqlite3.Connection, run: _Run) -> None:
    with connection:
        connection.execute(
            "INSERT INTO run VALUES (?, ?, ?, ?, ?)", (*run, fingerprint.of_value(run))
        )


def _match(connection: sqlite3.Connection, run: _Run, seeded: bool, path: Any) -> _Run:
    """Refuse the file of another run; without a seed of its own, this run takes the file's."""
    if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise _Damage
    try:
        if connection.execute("PRAGMA integrity_check").fetchone()[0] != "ok":
            raise _Damage
        rows = connection.execute("SELECT * FROM run").fetchall()
    except UnicodeDecodeError as error:  # in the name of a column
        raise _Damage from error
    if rows and len(rows[0]) == 2:  # the layout before batches had checksums
        differs = "pmsvar's version"
    elif not rows or any(row[-1] != fingerprint.of_value(row[:-1]) for row in rows):
        raise _Damage
    else:
        own = [_Run(*row[:-1]) for row in rows]
        faults = {
            "pmsvar's version": own[0].code != run.code,
            "the fit, with its data and dates,": own[0].fit != run.fit,
            "a restriction, a condition, an option, or a value that a Custom function reads": all(
                each.settings != run.settings for each in own
            ),
            "the seed": seeded and own[0].seed != run.seed,
        }
        differs = next((what for what, fault in faults.items() if fault), "")
        if not differs:
            return run._replace(seed=own[0].seed)
    raise ValueError(
        f"{path} is the checkpoint of another run: {differs} differs. Repeat that run's call, or "
        + _REMEDY
    )
