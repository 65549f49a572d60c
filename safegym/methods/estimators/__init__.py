"""The estimators of `Episodes`. Each takes records and gives findings."""

from safegym.methods.estimators.base import Estimator
from safegym.methods.estimators.episode_table import EpisodeTable
from safegym.methods.estimators.failed_episodes import FailedEpisodes
from safegym.methods.estimators.failure_rate import FailureRate
from safegym.methods.estimators.forecast import Forecast
from safegym.methods.estimators.kinds import Kinds
from safegym.methods.estimators.measures import MeasureValues
from safegym.methods.estimators.risky_starts import RiskyStarts

# A summary and a page show them in this order. A new estimator is one file, and one more entry here.
ESTIMATORS: list[type[Estimator]] = [
    FailureRate,
    Kinds,
    EpisodeTable,
    MeasureValues,
    RiskyStarts,
    Forecast,
    FailedEpisodes,
]
