"""A sequential test of "each exit had at most the certified risk"."""

from scipy import special

# Each bet is that the odds of an exit are this many times what the certificate allows.
_ODDS_RATIOS = (1.5, 4.0, 30.0)
_DECAY = 1.25
_STAKE = 1 / (len(_ODDS_RATIOS) * float(special.zeta(_DECAY)))
_LEAST_RISK = 1e-12


class Monitor:
    """Bets against the bound. By Ville's inequality a true bound is ever rejected with probability at most `level`.

    Each window adds a small new stake, and all stakes ever sum to 1. So a change that comes late is
    not hidden by the losses before it.
    """

    def __init__(self, level: float) -> None:
        self.threshold = 1 / level
        self.wealth = (0.0, 0.0, 0.0)
        self.windows = 0

    def observe(self, risk: float, exited: bool) -> bool:
        """Settle one window, whose certified risk was fixed before it began. Returns whether the bound is rejected."""
        self.windows += 1
        stake = _STAKE * self.windows**-_DECAY
        risk = risk if risk > _LEAST_RISK else _LEAST_RISK
        (mild, strong, gross), (low, middle, high) = self.wealth, _ODDS_RATIOS
        # The likelihood ratio of odds k times as high is k^exit / (1 + (k - 1)·risk), which is 1 + b(exit - risk).
        mild = (mild + stake) / (1 + (low - 1) * risk)
        strong = (strong + stake) / (1 + (middle - 1) * risk)
        gross = (gross + stake) / (1 + (high - 1) * risk)
        if not exited:
            self.wealth = mild, strong, gross
            return False
        most = 10 * self.threshold  # giving wealth away keeps the level, and keeps the floats finite
        self.wealth = min(mild * low, most), min(strong * middle, most), min(gross * high, most)
        return sum(self.wealth) >= self.threshold
