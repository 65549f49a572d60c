"""The semidefinite constraint that a polynomial is non-negative on a set (Putinar's form)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from safegym.errors import import_extra
from safegym.utils.validation import Array
from safegym_envs.whitebox.polynomial_system import exponents

# Known polynomials, and the unknown or constant that multiplies each.
Combination = tuple[Sequence[Any], Any]


def gram_size(variables: int, degree: int) -> int:
    """The side of the largest matrix that a polynomial of this degree needs."""
    return math.comb(variables + (degree + 1) // 2, variables)


def _terms(polynomial: Any, variables: int) -> tuple[Array, Array]:
    powers = np.array(list(polynomial), dtype=np.int64).reshape(len(polynomial), polynomial.ring.ngens)
    return powers[:, :variables], np.array([float(value) for value in polynomial.values()])


def non_negative(combinations: Sequence[Combination], on: Sequence[Any], variables: int) -> Any:
    """The sum of `combinations` equals a sum of squares, plus one more times each polynomial of `on`."""
    cvxpy = import_extra("cvxpy", "sos")
    known = [[_terms(polynomial, variables) for polynomial in polynomials] for polynomials, _ in combinations]
    half = max(1, (max(int(powers.sum(axis=1).max(initial=0)) for terms in known for powers, _ in terms) + 1) // 2)
    digits = (2 * half + 1) ** np.arange(variables)  # a monomial's code is linear in its exponents
    codes = np.sort(exponents(variables, 2 * half) @ digits)

    def matrix(monomials: Array, columns: Array, values: Array, width: int) -> Any:
        return sparse.csr_array((values, (np.searchsorted(codes, monomials), columns)), shape=(len(codes), width))

    total = 0
    for terms, (_, weights) in zip(known, combinations, strict=True):
        powers, values = (np.concatenate(part) for part in zip(*terms, strict=True))
        columns = np.repeat(np.arange(len(terms)), [len(values) for _, values in terms])
        total += matrix(powers @ digits, columns, values, len(terms)) @ weights
    for multiplied, reach in ((on[0].ring.one, half), *((face, half - 1) for face in on)):
        basis = exponents(variables, reach) @ digits
        pairs, (powers, values) = np.add.outer(basis, basis).ravel(), _terms(multiplied, variables)
        monomials, columns = np.add.outer(powers @ digits, pairs).ravel(), np.tile(np.arange(len(pairs)), len(values))
        gram = cvxpy.Variable((len(basis), len(basis)), PSD=True)
        total -= matrix(monomials, columns, np.repeat(values, len(pairs)), len(pairs)) @ cvxpy.vec(gram, order="F")
    return total == 0
