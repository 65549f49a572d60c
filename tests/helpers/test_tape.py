"""A tape of ticks, read back episode by episode."""

import pickle

import numpy as np
import pytest

from safegym.helpers.tape import Tape


@pytest.mark.parametrize("shape", [(), (0,), (3,), (20,)])
@pytest.mark.parametrize("order", "CF")
def test_a_tape_gives_back_what_it_was_given(shape, order, monkeypatch):
    monkeypatch.setattr("safegym.helpers.tape._FIRST_NUMBERS", 50)
    monkeypatch.setattr("safegym.helpers.tape._ROWS_AT_ONCE", 16)
    rng, tape = np.random.default_rng(0), Tape()
    for _ in range(3):
        ticks = [rng.random((6, *shape)).astype("f" if tick < 30 else "d", order) for tick in range(40)]
        tape.rewound()
        for rows in ticks:
            tape.append(rows)
        slots, firsts, lengths = rng.integers(6, size=30), rng.integers(25, size=30), rng.integers(16, size=30)
        episodes = zip(slots, firsts, lengths, strict=True)
        expected = np.array([rows[slot] for slot, first, length in episodes for rows in ticks[first : first + length]])
        found = tape.episodes(slots, firsts, lengths)
        np.testing.assert_array_equal(found, expected)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)), expected)
        for ends in rng.integers(len(expected), size=(20, 2)):
            np.testing.assert_array_equal(found[slice(*ends)], expected[slice(*ends)])
            np.testing.assert_array_equal(found[ends], expected[ends])


def test_rows_are_refused_where_they_would_be_wrong():
    tape = Tape()
    tape.append(np.ones((2, 3)))
    rows = tape.episodes(np.arange(2), np.zeros(2, int), np.ones(2, int))
    for wanted in (slice(None, None, 2), np.array([-1]), np.array([False, True]), 0):
        with pytest.raises(IndexError):
            rows[wanted]
    tape.rewound().append(np.zeros((2, 3)))
    with pytest.raises(RuntimeError, match="written over"):
        rows[:1]
