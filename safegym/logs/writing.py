"""Writing sampled transitions as CSV or NPZ."""

import csv
import io
import json
import urllib.parse
from typing import Any

import numpy as np

from safegym.logs.log import FLAGS, FORMAT, LABELS, VERSION
from safegym.sampling.samples import Batch


def npz_bytes(batch: Batch, names: list[str], header: dict[str, Any]) -> bytes:
    """A batch as NPZ, with no pickle."""
    buffer = io.BytesIO()
    text = json.dumps({"format": FORMAT, "version": VERSION, "state_names": names, **header})
    np.savez(buffer, header=text, states=batch.states, next_states=batch.successors, exited=batch.exited)
    return buffer.getvalue()


def _column_names(names: list[str]) -> list[str]:
    plain = [" ".join(name.split()) for name in names]
    keys = {"".join(filter(str.isalnum, name)).casefold() for name in plain}
    reserved = {alias.replace("_", "") for aliases in (LABELS | FLAGS).values() for alias in aliases}
    if len(keys - reserved - {""}) < len(names) or any("next" in key for key in keys):
        plain = [f"x{index + 1}" for index in range(len(names))]  # these names could not be read back
    # A spreadsheet would run a cell that begins like a formula.
    return [f"'{name}" if name[0] in "=+-@" else name for name in plain] + [f"next {name}" for name in plain]


def csv_bytes(batch: Batch, names: list[str], header: dict[str, Any]) -> bytes:
    """A batch as CSV. The title has no delimiter or quote in it, so that it survives a spreadsheet."""
    fields = {"version": VERSION, **header}
    title = " ".join(
        f"{name}={urllib.parse.quote(json.dumps(value, separators=(',', ':')), safe='')}"
        for name, value in fields.items()
    )
    text = io.StringIO()
    text.write(f"# {FORMAT} {title}\n")
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow(["group", *_column_names(names), "exited"])
    writer = csv.writer(text, lineterminator="\n")
    for group, (state, successors, exited) in enumerate(zip(batch.states, batch.successors, batch.exited, strict=True)):
        start = [group, *map(repr, state.tolist())]
        writer.writerows(
            [*start, *successor, int(left)] for successor, left in zip(successors.tolist(), exited, strict=True)
        )
    return text.getvalue().encode()
