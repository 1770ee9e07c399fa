"""Finished batches on disk, so that a run that was killed goes on where it stopped."""

import hashlib
import io
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import pmsvar
from pmsvar.results.reading import Result
from pmsvar.tables.arguments import RandomSeed, entropy

_APPLICATION_ID = int.from_bytes(b"pmsv")


class Checkpoint:
    """A SQLite file, whose transactions survive a kill. It holds arrays and no pickle."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def has(self, stage: str, number: int) -> bool:
        """Tell whether a batch is there."""
        query = "SELECT 1 FROM batch WHERE stage = ? AND number = ?"
        return self._connection.execute(query, (stage, number)).fetchone() is not None

    def read(self, stage: str, number: int) -> dict[str, np.ndarray]:
        """Take a batch out."""
        query = "SELECT content FROM batch WHERE stage = ? AND number = ? ORDER BY part"
        content = b"".join(row[0] for row in self._connection.execute(query, (stage, number)))
        with np.load(io.BytesIO(content)) as arrays:
            return dict(arrays)

    def write(self, stage: str, number: int, arrays: Mapping[str, Any]) -> None:
        """Put a batch in, in parts below SQLite's limit on a value."""
        np.savez(buffer := io.BytesIO(), **arrays)
        content, size = buffer.getbuffer(), 2**28
        parts = [
            (stage, number, at, content[at : at + size]) for at in range(0, len(content), size)
        ]
        with self._connection:
            self._connection.executemany("INSERT OR REPLACE INTO batch VALUES (?, ?, ?, ?)", parts)


def _fingerprint(result: Result, settings: Any) -> str:
    digest = hashlib.sha256(repr((pmsvar.__version__, settings, result.design.variables)).encode())
    for array in (result.design.X, result.design.Y, result.flat("B"), result.flat("Sigma")):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


@contextmanager
def resuming(
    path: str | os.PathLike[str] | None, result: Result, random_seed: RandomSeed, settings: Any
) -> Iterator[tuple[Checkpoint | None, int]]:
    """Open or start the checkpoint of a run, and give the run's seed.

    ``settings`` is whatever else decides the draws, and must print the same in every process.
    """
    seed = entropy(random_seed)
    if path is None:
        yield None, seed
        return
    file, fingerprint = Path(path).expanduser(), _fingerprint(result, settings)
    file.parent.mkdir(parents=True, exist_ok=True)
    foreign = (
        f"{path} is not a pmsvar checkpoint, or is damaged. Give checkpoint= another file name."
    )
    try:
        with closing(sqlite3.connect(file)) as connection:
            if not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
                connection.executescript(
                    f"BEGIN; PRAGMA application_id = {_APPLICATION_ID}; "
                    f"CREATE TABLE run AS SELECT '{fingerprint}' AS fingerprint, '{seed}' AS seed; "
                    "CREATE TABLE batch (stage, number, part, content, "
                    "PRIMARY KEY (stage, number, part)); COMMIT;"
                )
            if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise ValueError(foreign)
            own, own_seed = connection.execute("SELECT fingerprint, seed FROM run").fetchone()
            if own != fingerprint or (random_seed is not None and int(own_seed) != seed):
                raise ValueError(
                    f"{path} is the checkpoint of another run: the fit, the restrictions, an "
                    "option, the seed or pmsvar's version differs. Repeat that run's call, or "
                    "give checkpoint= another file name."
                )
            yield Checkpoint(connection), int(own_seed)
    except sqlite3.OperationalError as error:
        raise OSError(
            f"Cannot use the checkpoint {path}: {error}. Check its folder and the disk."
        ) from error
    except sqlite3.DatabaseError as error:
        raise ValueError(foreign) from error
