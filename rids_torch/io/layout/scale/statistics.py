"""The statistics from which the scale of values is detected, each computed on first use."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

_MAX_GENES = 2000  # enough for the statistics across genes; it bounds the work
_MIN_GENES = 30  # for a median across genes to stand for a sample
_MIN_SAMPLES = 4  # fewer have a standard deviation near 1 by chance
_STANDARD_ERRORS = 3  # of a sample's depth, that the depths must spread by
_MEDIAN_SE_RATIO = 1.25  # the standard error of a median over that of a mean, √(π / 2)
_Z_TOLERANCE = 0.05  # Seurat clips z-scores at 10, which moves a mean or a deviation by less
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class ValueStatistics:
    """Lazily computed statistics of an expression matrix, with as much of its design as is known.

    Attributes:
        values: [samples, genes], NaN where missing, with something in every column.
        controls: [samples] true for the controls.
        groups: [samples] equal for replicates, if these are known.
        target_values: the value of each perturbed gene in the samples that perturb it.
        target_ratios: those values over the gene's baseline.
    """

    values: np.ndarray
    controls: np.ndarray
    groups: np.ndarray | None = None
    target_values: np.ndarray = field(default_factory=lambda: np.empty(0))
    target_ratios: np.ndarray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def finite(self) -> np.ndarray:
        return self.values[~np.isnan(self.values)]

    @cached_property
    def is_integer(self) -> np.ndarray:
        """A mask of the whole numbers among ``finite``."""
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
    def median_size(self) -> float:
        """The median absolute value, zeros excluded."""
        return float(self._sizes[0])

    @property
    def high_size(self) -> float:
        """The 99th percentile of the absolute values, zeros excluded."""
        return float(self._sizes[1])

    @cached_property
    def negative_fraction(self) -> float:
        """The fraction of the non-zero values that are negative."""
        return float((self.finite < 0).sum() / np.count_nonzero(self.finite))

    @cached_property
    def _genes(self) -> pd.DataFrame:
        """A [samples, genes] subsample of the genes, evenly spaced from the lowest to the highest."""
        by_level = np.argsort(np.nanmean(self.values, axis=0))
        return pd.DataFrame(self.values[:, by_level[:: max(1, len(by_level) // _MAX_GENES)]])

    @cached_property
    def means(self) -> np.ndarray:
        """The mean of each subsampled gene."""
        return self._genes.mean().to_numpy()

    @cached_property
    def sds(self) -> np.ndarray:
        """The standard deviation of each subsampled gene."""
        return self._genes.std(ddof=0).to_numpy()

    @property
    def distance_from_zero(self) -> float:
        """The genes' root mean square mean, in standard deviations (across genes, for a lone sample)."""
        if len(self.values) == 1:
            return float(abs(self.means.mean()) / max(self.means.std(), _TINY))
        return self._rms_in_sds(self.means)

    @property
    def control_distance_from_zero(self) -> float:
        return self._rms_in_sds(self._genes[self.controls].mean().to_numpy())

    def _rms_in_sds(self, levels: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.nan_to_num(levels) ** 2))) / max(float(self.sds.mean()), _TINY)

    @property
    def standardised(self) -> bool:
        """Whether the genes that vary have mean 0 and standard deviation 1, but for rounding and clipping."""
        n, varies = len(self.values), self.sds > 0
        if n < _MIN_SAMPLES or not varies.any():
            return False
        lowest, highest = np.sqrt((n - 1) / n) - _Z_TOLERANCE, 1 + _Z_TOLERANCE  # either divisor of the variance
        unit = (np.abs(self.means) < _Z_TOLERANCE) & (self.sds > lowest) & (self.sds < highest)
        return bool(unit[varies].mean() > 0.5)

    @cached_property
    def _quartiles(self) -> pd.DataFrame:
        """The median (``level``) and interquartile range (``noise``) of each gene whose median is above zero."""
        lower, level, upper = self._genes.quantile([0.25, 0.5, 0.75]).to_numpy()
        return pd.DataFrame({"level": level, "noise": upper - lower})[level > 0]

    @property
    def upper_level(self) -> float:
        """The level of a well expressed gene: the 90th percentile of the genes' medians."""
        return float(np.nan_to_num(self._quartiles["level"].quantile(0.9)))

    @property
    def lower_level(self) -> float:
        """The lowest of the genes' medians."""
        return float(self._genes.median().min())

    @property
    def upper_noise(self) -> float:
        """The median interquartile range among the highest quarter of the genes."""
        genes = self._quartiles
        return float(genes["noise"][genes["level"] >= genes["level"].quantile(0.75)].median())

    def noise_trend(self, above: float) -> float:
        """Return Spearman's correlation of level and noise, among the genes above a level."""
        genes = self._quartiles
        return float(genes[genes["level"] > above].rank().corr().iloc[0, 1])

    def noise_trend_where_never_zero(self) -> tuple[int, float]:
        """Return how many genes are always above zero, and Spearman's correlation of their means and SDs."""
        expressed = (self._genes > 0).all().to_numpy()
        ranks = pd.DataFrame({"mean": self.means[expressed], "sd": self.sds[expressed]}).rank()
        return len(ranks), float(ranks.corr().iloc[0, 1])

    def depth_between_replicates(self) -> float:
        """Estimate the standard deviation of ln size factors between replicates; 0 if it may be chance."""
        expressed = self._genes.loc[:, (self._genes > 0).all()]
        if self.groups is None or expressed.shape[1] < _MIN_GENES:
            return 0.0
        logs = np.log(expressed)
        residuals = logs - logs.groupby(self.groups).transform("mean")
        if not (degrees_of_freedom := len(logs) - len(set(self.groups))):
            return 0.0
        depth = residuals.median(axis=1)
        depth_sd = np.sqrt((depth**2).sum() / degrees_of_freedom)
        scatter = np.sqrt((residuals.sub(depth, axis=0) ** 2).mean(axis=1).sum() / degrees_of_freedom)
        error = _MEDIAN_SE_RATIO * scatter / np.sqrt(logs.shape[1])
        return float(depth_sd) if depth_sd > _STANDARD_ERRORS * error else 0.0
