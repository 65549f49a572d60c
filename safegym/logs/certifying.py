"""Certifying from recorded transitions, and recording them."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safegym.api import issue
from safegym.certificate.result import Certificate
from safegym.environment.noise import checked_seed, stream
from safegym.errors import ArgumentError
from safegym.execution.runs import sampling_session
from safegym.helpers.files import PathLike, check_writable, write_atomically
from safegym.helpers.validation import check_sample_size, integer
from safegym.logs.arranging import arrange
from safegym.logs.log import MAX_BYTES
from safegym.logs.reading import read_bytes, read_log
from safegym.logs.source import RecordedSource, TooFewRowsError
from safegym.logs.writing import csv_bytes, npz_bytes
from safegym.methods import checked_method
from safegym.methods.base import Method
from safegym.methods.exact import Exact
from safegym.safety.sets import SafeSet, checked_set, set_from_dict
from safegym.sampling.chunks import single_threaded
from safegym.sampling.problem import EnvLike
from safegym.sampling.samples import Batch, Columns
from safegym.statistics.binomial import percent

_CSV_BYTES_A_NUMBER = 25


def certify_data(
    path: PathLike,
    *,
    safe_set: SafeSet | None = None,
    method: Method | None = None,
    seed: int | None = None,
    state_columns: Sequence[str] | None = None,
    next_columns: Sequence[str] | None = None,
    independent: bool = False,
) -> Certificate:
    """Certify from a CSV or NPZ file of transitions. The guarantee is about the distribution of its states.

    Args:
        path: The file. Its rows must be independent, or carry a `group` or an `episode` label.
        safe_set: None takes the one in a file that `collect` wrote.
        method: None means `Calibrated()`. All the file's states are used.
        seed: Fixes the split of the rows, and the pick from each episode.
        state_columns, next_columns: The CSV columns, if they are not named like `x` and `next_x`.
        independent: Your word that rows which repeat or look ordered are independent draws all the same.
    """
    method, seed, raw = checked_method(method), checked_seed(seed), read_bytes(path)
    log = read_log(raw, path, state_columns, next_columns)
    if safe_set is None and "safe_set" in log.header:
        safe_set = set_from_dict(log.header["safe_set"])
    safe_set = checked_set(safe_set)
    batch, notes = arrange(log, safe_set, independent, stream(seed, "rows"))
    source = RecordedSource(
        batch, safe_set, integer("horizon", log.header.get("horizon", 1)), stream(seed, "anchors"), notes
    )
    options = {"state_columns": state_columns, "next_columns": next_columns, "independent": independent}
    states = {
        "kind": "recorded",
        "file": Path(path).name,
        "sha256": hashlib.sha256(raw).hexdigest(),
        "rows": len(log.states),
        **options,
    }
    record = {"env": None, "policy": None, "states": states, "state_names": log.names, "checks": [], "notes": notes}
    try:
        with single_threaded():
            return issue(method, source, record, seed)
    except TooFewRowsError as needed:
        raise ArgumentError(" ".join([_shortfall(method, batch, needed), *notes])) from None


def _shortfall(method: Method, batch: Batch, needed: TooFewRowsError) -> str:
    count, draws, dimension = batch.successors.shape
    exact = method if isinstance(method, Exact) else Exact()
    hits = int(np.count_nonzero(batch.exited.any(axis=1)))
    fraction = exact.supported_fraction(hits, count, draws)
    weaker = f"safety {percent(exact.safety)} on {percent(fraction)} of states" if fraction else "nothing"
    return (
        f"Too few rows: {method.title} needs {needed}, and the file has {count:,} with {draws:,}. At best, those "
        f"sizes buy {method.supported(count, draws, dimension).guarantee()}. With the {hits:,} states that had an "
        f"exit, Exact supports {weaker}. Record more, or ask for less."
    )


def _keep_draws(batch: Batch) -> Columns:
    return {"draws": batch.successors, "exited": batch.exited}


def collect(
    env: EnvLike | Sequence[EnvLike],
    policy: object = None,
    *,
    path: PathLike,
    n_states: int,
    n_draws: int = 1,
    **options: Any,
) -> None:
    """Sample `n_draws` successors of each of `n_states` states into a `.csv` or `.npz` file for `certify_data`.

    `options` are those of `certify`, but for `method`.
    """
    n_states, n_draws = integer("n_states", n_states), integer("n_draws", n_draws)
    encode = {".csv": csv_bytes, ".npz": npz_bytes}.get(Path(path).suffix.lower())
    if encode is None:
        raise ArgumentError(f"Cannot tell the format of {path}: end its name in .csv or .npz.")
    check_writable(path)

    def approve(dimension: int, horizon: int, overhead: int) -> None:
        width = n_draws * (2 * dimension + 1)
        check_sample_size(n_states, n_draws, horizon, width)
        if encode is csv_bytes and n_states * width * _CSV_BYTES_A_NUMBER > MAX_BYTES:
            raise ArgumentError(
                f"{n_states * n_draws:,} rows could pass the limit of {MAX_BYTES >> 30} GB as CSV: use .npz."
            )

    purpose = {"method": {"name": "collect", "sizes": [n_states, n_draws]}}
    with sampling_session(env, policy, purpose=purpose, approve=approve, **options) as session:
        sampler = session.sampler
        samples = sampler.draw("collect", n_states, n_draws, _keep_draws)
    batch = Batch(samples.states, samples.extra["draws"], samples.extra["exited"], sampler.steps)
    header = {"horizon": sampler.horizon, "seed": session.seed, "safe_set": sampler.safe_set.to_dict()}
    write_atomically(path, encode(batch, session.record["state_names"], header))
