"""Convert between the input's units and the scale on which the network is fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Units:
    """A variance-stabilising power transform followed by min-max scaling: level = (value^power − low) / span.

    It acts gene by gene, along the last axis. A "value" is in the input's units, and a "level" in the network's.

    Attributes:
        low: [genes] the transformed value at level 0.
        span: [genes] the transformed value at level 1, less ``low``.
        logarithmic: whether the values are logarithms, taken to be of base 2. The power is then 1.
        log1p_base: the base, where they are known to be logarithms of one plus the abundance.
        depth: for counts, the library size to which they are normalised.
    """

    power: float
    low: np.ndarray
    span: np.ndarray
    logarithmic: bool
    log1p_base: float | None = None
    depth: float | None = None

    def to_level(self, values: np.ndarray) -> np.ndarray:
        """Convert [..., genes] values in the input's units to levels."""
        stabilised = values if self.logarithmic else values.clip(min=0) ** self.power
        return (stabilised - self.low) / self.span

    def to_value(self, levels: np.ndarray) -> np.ndarray:
        """Convert [..., genes] levels to values in the input's units."""
        stabilised = self.low + self.span * levels
        return stabilised if self.logarithmic else stabilised.clip(min=0) ** (1 / self.power)

    def slope(self, levels: np.ndarray) -> np.ndarray:
        """Return d value / d level. It is evaluated at a level of at least 0.1, since it vanishes at zero."""
        if self.power == 1:
            return self.span
        return self.span / self.power * (self.low + self.span * levels.clip(min=0.1)) ** (1 / self.power - 1)

    def multiply(self, levels: np.ndarray, factor: float) -> np.ndarray:
        """Return the levels at ``factor`` times the abundance. None falls below zero, the level of a knockout."""
        if factor == 0:
            return np.zeros_like(levels)
        return self.to_level(self.times(self.to_value(levels), factor)).clip(min=0)

    def times(self, values: np.ndarray, factor: float) -> np.ndarray:
        """Return the values, in the input's units, at ``factor`` times the abundance."""
        if self.log1p_base:
            ln_base = np.log(self.log1p_base)
            return np.log1p(factor * np.expm1(values * ln_base).clip(min=0)) / ln_base
        return values + np.log2(factor) if self.logarithmic else values * factor
