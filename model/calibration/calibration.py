"""The calibration: a shift, a spread and a shape for each estimate's error."""

import torch
from torch import Tensor, nn

from hazefield.model.calibration.features import SLOPE_PRIORS

# The shape of the errors is a piecewise-linear map of a standard normal, with these pieces on either side of zero.
KNOTS = (0.0, 0.674, 1.282, 1.96)
LAST_KNOT = 99.0
# The standard normal value of the 90% band's upper edge.
BAND_EDGE = 1.6448536269514722
LOG_SPREAD_RANGE = (-2.0, 3.5)
# The corrector's inputs are squashed to this size. It moves the log of the spread, and the median in spreads, this far.
MOST_INPUT, MOST_LOG_SPREAD_CHANGE, MOST_SHIFT = 3, 0.7, 1.5


class Calibration(nn.Module):
    """reading = mean + std × (shift + spread × shape(z)), for standard normal z. It starts as the identity.

    The mean and the std are the posterior's, in model units. The shift and the spread depend on an estimate's features.

    With `forecasts`, the log of the spread gains a term that is linear in the log of a forecast's lead. Above
    z = `linear_from`, see `departure`. New calibrated fits pass 0, the median. The default is for the first release's
    models, whose 90% band must not move.

    Only those models have a `width`: that of an MLP (the corrector), which sets the shift and refines the spread.
    """

    def __init__(self, features: int, width: int = 0, forecasts: bool = False, linear_from: float = BAND_EDGE) -> None:
        super().__init__()
        self.linear_from = linear_from
        self.ahead = nn.Parameter(torch.zeros(2)) if forecasts else None  # a forecast's intercept and slope
        self.slopes = nn.Parameter(torch.zeros(len(SLOPE_PRIORS)))
        self.log_pieces = nn.Parameter(torch.zeros(2, len(KNOTS)))  # log slopes of the shape, below and above zero
        self.corrector = None
        if width:
            self.corrector = nn.Sequential(
                nn.Linear(features, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 2)
            )
            for parameter in self.corrector[-1].parameters():
                nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and the spread (...), from `features` (..., features + 1), whose last is the forecast's lead."""
        lead = features[..., -1]
        features = features[..., :-1]
        # The features with a slope come first in their table.
        log_spread = features[..., : len(self.slopes)] @ self.slopes
        shift = torch.zeros_like(log_spread)
        if self.corrector is not None:
            outputs = self.corrector(MOST_INPUT * (features / MOST_INPUT).tanh()).tanh()
            # It has learned from gaps, which tell nothing of forecasts.
            shift, change = (outputs * (lead == 0)[..., None]).unbind(-1)
            log_spread = log_spread + MOST_LOG_SPREAD_CHANGE * change
        if self.ahead is not None:
            log_spread = log_spread + (lead > 0) * (self.ahead[0] + self.ahead[1] * lead.clamp(min=1).log())
        spread = log_spread.clamp(*LOG_SPREAD_RANGE).exp()
        return MOST_SHIFT * shift * spread, spread

    def shape(self, z: Tensor) -> Tensor:
        size = z.abs()
        shaped = torch.zeros_like(z)
        ends = (*KNOTS[1:], LAST_KNOT)
        for start, end, (below, above) in zip(KNOTS, ends, self.log_pieces.exp().T, strict=True):
            shaped = shaped + (size.clamp(start, end) - start) * torch.where(z < 0, -below, above)
        return shaped

    def departure(self, z: Tensor, spread: Tensor, log_scale: Tensor | float) -> Tensor:
        """How far the quantile at `z` lies above the median, in the units of `spread`. One is `log_scale` in logs.

        It is spread × shape(z), until z passes `linear_from`. From there the concentration, and not its log, grows in
        step with the shape. A heavy tail in the logs would have a mean and a variance that no monitor bears out.
        """
        shaped = self.shape(z)
        beyond = (shaped - self.shape(z.new_tensor(self.linear_from))).relu()
        return spread * (shaped - beyond) + (log_scale * spread * beyond).log1p() / log_scale
