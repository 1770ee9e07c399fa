"""How far, and in which directions, a block of standard normals is turned in one move."""

import numpy as np

_ACCEPTANCE, _LONGEST = 0.3, 3.0


class Stride:
    """An angle, from nothing to the right angle that gives a fresh draw."""

    def __init__(self) -> None:
        self.length = 1.0

    @property
    def easy(self) -> bool:
        """Whether nearly fresh draws are accepted, so that the block needs few moves."""
        return self.length > _LONGEST / 2

    @property
    def settings(self) -> np.ndarray:
        """All that tuning has changed, which `follow` takes."""
        return np.array([self.length])

    def follow(self, settings: np.ndarray) -> None:
        """Move as another population's stride did."""
        self.length = float(settings[0])

    def angles(
        self, rng: np.random.Generator, size: int, shape: np.ndarray | None = None
    ) -> np.ndarray:
        """Draw an angle for each walker. Varying them serves wide and narrow places alike."""
        angles = self.length * np.exp(0.5 * rng.standard_normal(size))
        return np.minimum(angles if shape is None else angles[:, None] * shape, np.pi / 2)

    def tune(self, accepted: np.ndarray, damping: float) -> None:
        """Adapt to the walkers that the last move moved."""
        change = np.exp(1.5 * (damping * accepted.mean() - _ACCEPTANCE))
        self.length = float(np.clip(self.length * change, 1e-7, _LONGEST))


class ShapedStride(Stride):
    """An angle for each principal axis of the directions that the walkers' vectors point in."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self._spread, self._axes, self._shape = np.eye(n) / n, np.eye(n), np.ones(n)

    @property
    def settings(self) -> np.ndarray:  # noqa: D102
        return np.r_[self.length, self._shape, self._axes.ravel()]

    def follow(self, settings: np.ndarray) -> None:  # noqa: D102
        super().follow(settings)
        table = settings[1:].reshape(-1, len(self._shape))
        self._shape, self._axes = table[0], table[1:]

    def turn(self, rng: np.random.Generator, normals: np.ndarray) -> np.ndarray:
        """Turn a vector of each walker."""
        angles, noise = (
            self.angles(rng, len(normals), self._shape),
            rng.standard_normal(normals.shape),
        )
        return (np.cos(angles) * (normals @ self._axes) + np.sin(angles) * noise) @ self._axes.T

    def learn(self, directions: np.ndarray) -> None:
        """Adapt to unit vectors, with a floor so that a narrow population can still spread out."""
        centre = directions.mean(axis=0)
        spread = (directions - centre).T @ (directions - centre) / len(directions)
        typical = np.trace(spread) / len(centre) + 1e-30
        spread += typical * (np.outer(centre, centre) + 0.02 * np.eye(len(centre)))
        self._spread += 0.2 * (spread / np.trace(spread) - self._spread)
        values, self._axes = np.linalg.eigh(self._spread)
        self._shape = np.sqrt(values / values.mean())


def turn(values: np.ndarray, angles: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """Turn each walker's centred normals towards ``fresh`` ones, which are overwritten."""
    angles = angles.reshape(-1, *[1] * (values.ndim - 1))
    fresh *= np.sin(angles)
    fresh += np.cos(angles) * values
    return fresh


def turn_lengths(
    rng: np.random.Generator, lengths: np.ndarray, df: np.ndarray | float, angles: np.ndarray
) -> np.ndarray:
    """Do so for the lengths of normal vectors with ``df`` entries."""
    across = rng.chisquare(df - 1, lengths.shape) * np.sin(angles[:, None]) ** 2
    return np.sqrt(turn(lengths, angles, rng.standard_normal(lengths.shape)) ** 2 + across)
