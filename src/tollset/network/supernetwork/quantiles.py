"""The lognormal values of time within each part of a class."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from tollset.network.arrays import Flags, Floats, Ints
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Part

# So many standard deviations out, the tails hold next to nobody.
FARTHEST = 4.5


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Groups of travellers between the quantiles `low` and `high` of a normal ln v."""

    centre: Floats
    sigma: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, s: Supernetwork, counted: Flags, layer: Ints) -> "Quantiles":
        """Those of layers. A class that is not `counted` has one value."""
        own = [
            (c.sigma, c.number, c.count) if isinstance(c, Part) else (0, 0, 1)
            for c in s.travellers.classes
        ]
        sigma, number, count = np.array(own, float)[layer % len(own)].T
        sigma, low, high = sigma * counted[layer % len(own)], number / count, (number + 1) / count
        mean = (
            s.value_of_time[layer] / count / (ndtr(ndtri(high) - sigma) - ndtr(ndtri(low) - sigma))
        )
        return cls(np.log(mean) - sigma**2 / 2, sigma, low, high)

    def __getitem__(self, chosen: Ints) -> "Quantiles":
        return Quantiles(*(column[chosen] for column in vars(self).values()))

    def at(self, share: Floats) -> Floats:
        return np.asarray(
            np.exp(self.centre + self.sigma * np.clip(ndtri(share), -FARTHEST, FARTHEST))
        )

    def below(self, value: Floats) -> Floats:
        """The share of each group whose value of time is lower."""
        with np.errstate(divide="ignore", invalid="ignore"):
            share = ndtr((np.log(np.maximum(value, 0)) - self.centre) / self.sigma)
        return np.asarray(np.clip(np.nan_to_num((share - self.low) / (self.high - self.low)), 0, 1))

    def density(self, value: Floats) -> Floats:
        """The share of each group at this value, for a unit of ln v."""
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.clip((np.log(value) - self.centre) / self.sigma, -FARTHEST, FARTHEST)
            whole = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * self.sigma)
        return np.asarray(np.where(self.sigma > 0, whole, 0) / (self.high - self.low))

    def mean(self, power: float) -> Floats:
        """Of v to this power."""
        low, high = (ndtr(ndtri(end) - power * self.sigma) for end in (self.low, self.high))
        whole = np.exp(power * self.centre + (power * self.sigma) ** 2 / 2)
        return np.asarray(whole * (high - low) / (self.high - self.low))
