"""A sequential test of "each exit had at most the certified risk"."""

import bisect

from scipy import special

# Each bet is that the odds of an exit are this many times what the certificate allows.
_ODDS_RATIOS = (1.5, 4.0, 30.0)
_RISK_EDGES = (0.015, 0.05, 0.15, 0.4)
_ACCOUNTS = 2 * (len(_RISK_EDGES) + 1)
_DECAY = 1.25
_STAKE = 1 / (_ACCOUNTS * len(_ODDS_RATIOS) * float(special.zeta(_DECAY)))
_LEAST_RISK = 1e-12

Account = tuple[int, float, float, float]  # the windows settled, and the wealth of each bet


class Monitor:
    """Bets against the bound. By Ville's inequality a true bound is ever rejected with probability at most `level`.

    Each window adds a small new stake, and all stakes ever sum to 1. So a change that comes late is not
    hidden by the losses before it. Each band of risk has its own accounts, one of them for the first windows
    of episodes, so that long calm stretches do not hide a bound that is wrong elsewhere.
    """

    def __init__(self, level: float) -> None:
        self.threshold = 1 / level
        self.accounts: list[Account] = [(0, 0.0, 0.0, 0.0)] * _ACCOUNTS

    def observe(self, risk: float, first: bool, exited: bool) -> bool:
        """Settle one window, whose certified risk was fixed before it began. Returns whether the bound is rejected."""
        index = 2 * bisect.bisect(_RISK_EDGES, risk) + first
        (windows, mild, strong, gross), (low, middle, high) = self.accounts[index], _ODDS_RATIOS
        windows += 1
        stake = _STAKE * windows**-_DECAY
        risk = risk if risk > _LEAST_RISK else _LEAST_RISK
        # The likelihood ratio of odds k times as high is k^exit / (1 + (k - 1)·risk), which is 1 + b(exit - risk).
        mild = (mild + stake) / (1 + (low - 1) * risk)
        strong = (strong + stake) / (1 + (middle - 1) * risk)
        gross = (gross + stake) / (1 + (high - 1) * risk)
        if not exited:
            self.accounts[index] = windows, mild, strong, gross
            return False
        most = 10 * self.threshold  # giving wealth away keeps the level, and keeps the floats finite
        self.accounts[index] = windows, min(mild * low, most), min(strong * middle, most), min(gross * high, most)
        return sum(sum(account[1:]) for account in self.accounts) >= self.threshold
