"""What the errors of the prior and of the kriging, on the same readings, say of the two."""

from typing import NamedTuple

from torch import Tensor

# The weight stops short of 1, since the samples and the weather are the prior's alone.
WEIGHTS = [twentieths / 20 for twentieths in range(15)]
# A fortnight's validation readings are those of an outage or two, so they only lean on the weight that usually serves.
USUAL_WEIGHT, PULL, PULL_HOURS = 0.5, 0.25, 400
USUAL_FLATTERY = 1.06  # the calibration's features of unseen readings allow for about this much
MOST_EXCESS_FLATTERY = 1.3


class PairedErrors(NamedTuple):
    """Both are (M,), in µg/m³."""

    by_prior: Tensor
    by_kriging: Tensor

    def total(self, weight: float) -> float:
        """The absolute error of their average, in which the kriging has this `weight`."""
        return float(self.by_prior.lerp(self.by_kriging, weight).abs().sum())


def choose_weight(unseen: PairedErrors, hours: int) -> float:
    """From readings that neither has seen, in a record of so many `hours`."""
    if not unseen.total(0):
        return USUAL_WEIGHT

    def loss(weight: float) -> float:
        return unseen.total(weight) / unseen.total(0) + PULL * PULL_HOURS / hours * (weight - USUAL_WEIGHT) ** 2

    return min(WEIGHTS, key=loss)


def excess_flattery(unseen: PairedErrors, learned: PairedErrors, weight: float) -> float:
    """The factor by which errors on readings that the prior has `learned` are too small, beyond the usual.

    The kriging has seen neither set, so its errors tell how hard each one is.
    """
    divisor = unseen.total(1) * learned.total(weight) * USUAL_FLATTERY
    if not divisor:
        return 1.0
    return min(max(unseen.total(weight) * learned.total(1) / divisor, 1.0), MOST_EXCESS_FLATTERY)
