"""Restrictions that tie a shock to series from outside the model. They carry no weight."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.special import betainccinv

from pmsvar.checks.arguments import number
from pmsvar.core.design import Design
from pmsvar.core.outside import Outside
from pmsvar.core.structure import Structure
from pmsvar.restrictions.base import Restriction, Scope, direction, shock_name, sign_text
from pmsvar.restrictions.inequalities import Inequality

_COLLINEAR = 1e-9  # of a series' length; if the others leave less of it, that is round-off


class Projection:
    """The regression of a shock on outside series and a constant, over the dates they cover."""

    def __init__(self, outside: Outside, design: Design) -> None:
        self.rows, self.values = outside.within(design)
        centred = self.values - self.values.mean(axis=0)
        self.basis, triangle = np.linalg.qr(centred / np.linalg.norm(centred, axis=0))
        self.basis = self.basis * np.sign(np.diag(triangle))
        if (tiny := np.abs(np.diag(triangle)) < _COLLINEAR).any():
            name = outside.names[int(np.argmax(tiny))]
            raise ValueError(f"The outside series {name!r} is collinear with the others. Drop it.")
        # A shock is [X, Y] times a vector, so two small matrices stand for the whole series.
        self._moments = None
        if not design.latent:
            data = np.hstack(design.weighted())[self.rows]
            data -= data.mean(axis=0)
            self._moments = data.T @ self.basis, np.asarray(np.linalg.qr(data, mode="r")).T

    def cosines(self, structure: Structure, shock: int) -> Any:
        """Give the shock's correlation with each orthonormalised series."""
        if self._moments is None:
            series = structure.shocks(self.rows)[..., shock]
            spread = series - series.mean(axis=-1, keepdims=True)
            explained = spread @ self.basis
        else:
            equation = structure.unmixing[..., shock, :]
            lagged = (structure.B @ equation[..., None])[..., 0]
            weights = structure.xp.concatenate([-lagged, equation], axis=-1)
            explained, spread = (weights @ moment for moment in self._moments)
        return explained / structure.xp.sqrt((spread**2).sum(axis=-1, keepdims=True))


@dataclass(frozen=True)
class ExternalInequality(Inequality):
    """A condition on the regression of a shock on outside series."""

    shock: int
    outside: Outside
    projection: Projection = field(compare=False)


@dataclass(frozen=True)
class CorrelationInequality(ExternalInequality):
    """The signed correlation exceeds a threshold, which may wait to be set from a quantile."""

    sign: int
    above: float | None
    quantile: float | None = None

    @property
    def key(self) -> str:
        """A name under which a result can remember the threshold."""
        return f"{self.source} {hashlib.sha256(repr(vars(self.outside)).encode()).hexdigest()[:8]}"

    @property
    def fixes_sign(self) -> bool:  # noqa: D102
        return self.above is not None and self.above >= 0

    def correlation(self, structure: Structure) -> Any:
        """Compute the correlation, times the wanted sign."""
        return self.sign * self.projection.cosines(structure, self.shock)[..., 0]

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        return self.correlation(structure) - self.above


@dataclass(frozen=True)
class FitInequality(ExternalInequality):
    """The regression's R² is below the value at which the F test rejects."""

    limit: float

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        return self.limit - (self.projection.cosines(structure, self.shock) ** 2).sum(axis=-1)


@dataclass(frozen=True)
class RejectionInequality(FitInequality):
    """The regression's R² is above that value."""

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        return -super().margin(structure)


@dataclass(frozen=True)
class Instrument(ExternalInequality):
    """Pins a shock's impact to the residuals' covariance with an instrument.

    Samplers build that column rather than test it. Its margin is the instrument's relevance.
    """

    @property
    def fixes_sign(self) -> bool:  # noqa: D102
        return True

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        return self.projection.cosines(structure, self.shock)[..., 0]

    def draw_column(self, forms: Structure, rng: np.random.Generator) -> np.ndarray:
        """Draw the rotation's column, by a Bayesian bootstrap of the covariance."""
        return self.column(forms, rng.standard_exponential((len(forms), len(self.projection.rows))))

    def column(self, forms: Structure, weights: np.ndarray) -> np.ndarray:
        """Give the rotation's column under given weights of the dates."""
        weights = weights / weights.sum(axis=1, keepdims=True)
        z = self.projection.basis[:, 0]
        centred = weights * (z - (weights @ z)[:, None])
        centred = (centred[..., None] / forms.scale(self.projection.rows)).mT
        X, Y = forms.regression(self.projection.rows)
        column = ((centred @ Y - centred @ X @ forms.B) @ forms.unmixing.mT)[:, 0]
        return column / np.linalg.norm(column, axis=1, keepdims=True)


def first_stage_statistics(projection: Projection, draws: Structure) -> dict[str, np.ndarray]:
    """Regress each variable's posterior-mean residual on an instrument and a constant."""
    means = {name: each.mean(axis=0) for name, each in draws.latent.items()}
    centre = Structure(draws.design, draws.B.mean(axis=0), None, means)
    u = centre.residuals(projection.rows) / centre.scale(projection.rows)
    u, z = u - u.mean(axis=0), projection.basis[:, 0]
    slope, df = z @ u, len(z) - 2
    squares = (u - np.outer(z, slope)) ** 2
    return {
        "F": slope**2 / squares.sum(axis=0) * df,
        "robust_F": slope**2 / (z**2 @ squares) * df / len(z),
        "r_squared": slope**2 / (u**2).sum(axis=0),
    }


@dataclass(frozen=True, repr=False)
class Correlated(Restriction):
    """A shock's correlation with an outside series exceeds a threshold.

    Parameters
    ----------
    shock : str
        The shock's name.
    series : pandas.Series
        Indexed by date, with at most one value in each period of the data. Only the dates that it
        shares with the sample count, and NaN is left out.
    above : float, optional
        The threshold; 0 if neither this nor ``quantile`` is given.
    quantile : float, optional
        Set the threshold at this quantile of the correlations under the list's other restrictions,
        leaving out the narrative ones and those on outside series.
    sign : {"+", "-"}, default "+"
        With ``"-"``, the *negative* of the correlation exceeds the threshold.

    References
    ----------
    Fusari (2022), constraint ER1.
    """

    shock: str
    series: Any
    above: float | None = None
    quantile: float | None = None
    sign: str = "+"

    def __post_init__(self) -> None:
        if self.above is not None and self.quantile is not None:
            raise ValueError("Give above or quantile, not both.")
        self._set(
            shock=shock_name(self.shock),
            series=Outside.read(self.series, single=True),
            above=None if self.above is None else number(self.above, "above", -1, 1),
            quantile=None if self.quantile is None else number(self.quantile, "quantile", 0, 1),
            sign=sign_text(self.sign),
        )

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        above = (self.above or 0.0) if self.quantile is None else None
        common = _shared_fields(self, self.series, scope)
        yield CorrelationInequality(*common, direction(self.sign), above, self.quantile)


@dataclass(frozen=True, repr=False)
class _FTest(Restriction):
    """An F test of outside series as predictors of a shock. Subclasses choose its verdict."""

    shock: str
    frame: Any
    level: float = 0.05

    _verdict: ClassVar[type[FitInequality]]

    def __post_init__(self) -> None:
        self._set(
            shock=shock_name(self.shock),
            frame=Outside.read(self.frame),
            level=number(self.level, "level", 0, 1),
        )

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        common = _shared_fields(self, self.frame, scope)
        yield self._verdict(*common, _critical_fit(common[-1], self.level))


@dataclass(frozen=True, repr=False)
class Unpredictable(_FTest):
    """An F test does not reject that outside series fail to predict a shock.

    Parameters
    ----------
    shock : str
        The shock's name.
    frame : pandas.DataFrame or pandas.Series
        The predictors, dated as in `Correlated`. The regression has a constant.
    level : float, default 0.05
        The level of the test.

    References
    ----------
    Fusari (2022), constraint ER2 and equation (12).
    """

    _verdict = FitInequality


@dataclass(frozen=True, repr=False)
class Predictable(_FTest):
    """An F test rejects that outside series fail to predict a shock.

    It holds exactly where `Unpredictable` with the same arguments fails. It does not fix the sign
    of the shock.

    Parameters
    ----------
    shock : str
        The shock's name.
    frame : pandas.DataFrame or pandas.Series
        The predictors, dated as in `Correlated`. The regression has a constant.
    level : float, default 0.05
        The level of the test. A lower one asks for stronger evidence.

    References
    ----------
    Fusari (2022), Figure A.5.
    """

    _verdict = RejectionInequality


@dataclass(frozen=True, repr=False)
class Proxy(Restriction):
    """An outside series is an instrument: correlated with this shock, positively, and no other.

    The shock's impact is proportional to the residuals' covariance with the series, whose
    uncertainty enters the posterior by a Bayesian bootstrap. Other shocks may have other
    restrictions. `audit` can check only that the correlation is positive.

    Parameters
    ----------
    shock : str
        The shock's name.
    series : pandas.Series
        The instrument, dated as in `Correlated`.

    References
    ----------
    Mertens and Ravn (2013); Gertler and Karadi (2015).
    """

    shock: str
    series: Any

    def __post_init__(self) -> None:
        self._set(shock=shock_name(self.shock), series=Outside.read(self.series, single=True))

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        yield Instrument(*_shared_fields(self, self.series, scope))


def _shared_fields(
    owner: Any, outside: Outside, scope: Scope
) -> tuple[str, int, Outside, Projection]:
    """Give the fields that every `ExternalInequality` starts with."""
    return repr(owner), scope.shock(owner.shock), outside, Projection(outside, scope.design)


def _critical_fit(projection: Projection, level: float) -> float:
    """Find the R² at which the F test rejects, from the upper tail so that tiny levels count."""
    rows, k = projection.basis.shape
    return float(betainccinv(k / 2, (rows - k - 1) / 2, level))
