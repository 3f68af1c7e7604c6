"""The statistics of a table of values by which its scale is judged, each worked out when it is first asked for."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

_GENES = 2000  # enough for the statistics across genes; it bounds the work
_FEWEST_GENES = 30  # for a median across genes to stand for a sample
_FEWEST_SAMPLES = 4  # fewer have a standard deviation near 1 by chance
_STANDARD_ERRORS = 3  # of a sample's depth, that the depths must spread by
_MEDIAN_ERROR = 1.25  # the standard error of a median over that of a mean, √(π / 2)
_Z_TOLERANCE = 0.05  # Seurat clips z-scores at 10, which moves a mean or a deviation by less
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Shape:
    """A table of values, with as much of its design as is known.

    Attributes:
        values: [samples, genes], NaN where missing, with something in every column.
        controls: [samples] true for the controls.
        groups: [samples] equal for replicates, if these are known.
        own: the value of each perturbed gene in the samples that perturb it.
        own_ratios: those values over the gene's usual value.
    """

    values: np.ndarray
    controls: np.ndarray
    groups: np.ndarray | None = None
    own: np.ndarray = field(default_factory=lambda: np.empty(0))
    own_ratios: np.ndarray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def finite(self) -> np.ndarray:
        return self.values[~np.isnan(self.values)]

    @cached_property
    def whole(self) -> np.ndarray:
        """Which of ``finite`` are whole numbers."""
        return self.finite == np.rint(self.finite)

    @cached_property
    def low(self) -> float:
        return float(self.finite.min())

    @cached_property
    def high(self) -> float:
        return float(self.finite.max())

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.quantile(np.abs(self.finite[self.finite != 0]), [0.5, 0.99]) if self.finite.any() else np.zeros(2)

    @property
    def typical(self) -> float:
        """The median size of the values other than zero."""
        return float(self._sizes[0])

    @property
    def tail(self) -> float:
        """The size that one in a hundred of them exceeds."""
        return float(self._sizes[1])

    @cached_property
    def negative_share(self) -> float:
        """Among the values other than zero."""
        return float((self.finite < 0).sum() / np.count_nonzero(self.finite))

    @cached_property
    def _genes(self) -> pd.DataFrame:
        """[samples, genes] evenly spaced from the lowest gene to the highest."""
        by_level = np.argsort(np.nanmean(self.values, axis=0))
        return pd.DataFrame(self.values[:, by_level[:: max(1, len(by_level) // _GENES)]])

    @cached_property
    def centre(self) -> np.ndarray:
        """[genes] the means."""
        return self._genes.mean().to_numpy()

    @cached_property
    def spread(self) -> np.ndarray:
        """[genes] the standard deviations."""
        return self._genes.std(ddof=0).to_numpy()

    @property
    def off_centre(self) -> float:
        """How far the genes lie from zero, in their standard deviations. A lone sample has only its own spread."""
        if len(self.values) == 1:
            return float(abs(self.centre.mean()) / max(self.centre.std(), _TINY))
        return self._in_spreads(self.centre)

    @property
    def controls_off_centre(self) -> float:
        return self._in_spreads(self._genes[self.controls].mean().to_numpy())

    def _in_spreads(self, levels: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.nan_to_num(levels) ** 2))) / max(float(self.spread.mean()), _TINY)

    @property
    def standardised(self) -> bool:
        """Whether the genes that vary have mean 0 and standard deviation 1, but for rounding and clipping."""
        n, varies = len(self.values), self.spread > 0
        if n < _FEWEST_SAMPLES or not varies.any():
            return False
        lowest, highest = np.sqrt((n - 1) / n) - _Z_TOLERANCE, 1 + _Z_TOLERANCE  # either divisor of the variance
        unit = (np.abs(self.centre) < _Z_TOLERANCE) & (self.spread > lowest) & (self.spread < highest)
        return bool(unit[varies].mean() > 0.5)

    @cached_property
    def _quartiles(self) -> pd.DataFrame:
        """The median ``level`` of each gene that is usually above zero, and the ``noise`` between its quartiles."""
        lower, level, upper = self._genes.quantile([0.25, 0.5, 0.75]).to_numpy()
        return pd.DataFrame({"level": level, "noise": upper - lower})[level > 0]

    @property
    def upper_level(self) -> float:
        """That of a well expressed gene, which nine in ten stay under."""
        return float(np.nan_to_num(self._quartiles["level"].quantile(0.9)))

    @property
    def lower_level(self) -> float:
        """That of the lowest gene."""
        return float(self._genes.median().min())

    @property
    def upper_noise(self) -> float:
        """The typical noise among the highest quarter of the genes."""
        genes = self._quartiles
        return float(genes["noise"][genes["level"] >= genes["level"].quantile(0.75)].median())

    def noise_trend(self, above: float) -> float:
        """The rank correlation of level and noise, among the genes above a level."""
        genes = self._quartiles
        return float(genes[genes["level"] > above].rank().corr().iloc[0, 1])

    def noise_trend_where_never_zero(self) -> tuple[int, float]:
        """How many genes are always above zero, and the rank correlation of their means and standard deviations."""
        expressed = (self._genes > 0).all().to_numpy()
        ranks = pd.DataFrame({"centre": self.centre[expressed], "spread": self.spread[expressed]}).rank()
        return len(ranks), float(ranks.corr().iloc[0, 1])

    def depth_between_replicates(self) -> float:
        """The standard deviation of the ln of a factor that all genes of a sample share, or 0 if it may be chance."""
        expressed = self._genes.loc[:, (self._genes > 0).all()]
        if self.groups is None or expressed.shape[1] < _FEWEST_GENES:
            return 0.0
        logs = np.log(expressed)
        residuals = logs - logs.groupby(self.groups).transform("mean")
        if not (degrees_of_freedom := len(logs) - len(set(self.groups))):
            return 0.0
        depth = residuals.median(axis=1)
        spread = np.sqrt((depth**2).sum() / degrees_of_freedom)
        scatter = np.sqrt((residuals.sub(depth, axis=0) ** 2).mean(axis=1).sum() / degrees_of_freedom)
        error = _MEDIAN_ERROR * scatter / np.sqrt(logs.shape[1])
        return float(spread) if spread > _STANDARD_ERRORS * error else 0.0
