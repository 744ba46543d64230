"""Decide whether any point has the required signs, by the test of `tensor/feasibility.py`."""

import math

import numpy as np

from torchbh.exact.compiled.jit import Array, jit
from torchbh.exact.compiled.linalg import add, assign, dot, norm2, peak, product
from torchbh.exact.compiled.newton import factorise_surely, solve
from torchbh.exact.compiled.problem import Problem, pulls
from torchbh.exact.constants import FARKAS_STEPS, MARGIN


@jit
def infeasible(problem: Problem, eps: float) -> bool:
    """Whether there is a proof for B or, without slack, for C."""
    columns, _, K, _, size, t, st, lam, _ = problem
    for side in range(1 if lam else 2):
        basis, sign = _orthonormal(columns[K:] if side else columns[:K], eps), st if side else t
        rank = len(basis)
        if rank < len(t):
            lengths, identity = np.ones(rank), np.empty((0, 0))
            signed = Problem(basis, lengths, rank, identity, size, sign, st, 0.0, False)
            if _has_proof(signed, product(st, st)):
                return True
    return False


@jit
def _orthonormal(columns: Array, eps: float) -> Array:
    """A basis that reaches the same sign patterns: Gram-Schmidt, longest remainder first."""
    n, L = columns.shape
    A, squares = np.empty((n, L)), np.zeros(L)
    for k in range(n):
        assign(A[k], 1 / max(norm2(columns[k]), 1e-300), columns[k])
        add(squares, 1.0, product(A[k], A[k]))
    for k in range(n):
        for i in range(L):
            A[k, i] /= max(math.sqrt(squares[i]), 1e-300)
    basis, least = np.empty((min(n, L), L)), 0.0
    for rank in range(len(basis)):
        longest, length = 0, 0.0
        for k in range(n):
            if norm2(A[k]) > length:
                longest, length = k, norm2(A[k])
        least = least or 4 * max(eps, 1e-14) * length
        if not length > least:
            return basis[:rank]
        new = A[longest]
        for k in range(rank):  # once more, since the first time left its rounding
            add(new, -dot(new, basis[k]), basis[k])
        assign(basis[rank], 1 / norm2(new), new)
        for k in range(n):
            add(A[k], -dot(A[k], basis[rank]), basis[rank])
    return basis


@jit
def _has_proof(signed: Problem, e: Array) -> bool:
    """A primal-dual path-following method on `s = A z + a - e`, `A^T a = 0`, `a s = 0`."""
    L, centring, still = len(e), 0.3, np.zeros(signed.K)
    a, s, image, aimed, W = np.empty(L), np.empty(L), np.zeros(L), np.empty(L), np.zeros((3, L))
    for i in range(L):
        a[i], s[i] = 2.0, 2 - e[i]
    damping = np.full(signed.K, 1e-15)
    for _ in range(FARKAS_STEPS):
        target = centring * dot(a, s) / L
        for i in range(L):
            W[0, i], aimed[i] = a[i] / (a[i] + s[i]), a[i] + (target - a[i] * s[i]) / (a[i] + s[i])
        system = factorise_surely(signed, W, damping)
        if not system.definite:
            return False
        _, move, da = solve(signed, system, aimed, W[1], still)
        rate, attained = 0.99, True
        for i in range(L):
            da[i] = aimed[i] - a[i] - W[0, i] * move[i]
            rate = max(rate, -da[i] / a[i], -(move[i] + da[i]) / s[i])
        length = 0.99 / rate
        for i in range(L):
            a[i], s[i] = a[i] + length * da[i], s[i] + length * (move[i] + da[i])
            image[i] += length * move[i]
            attained &= image[i] >= 1e-6 * e[i]
        centring, mass = min(max(1 - length, 0.03), 0.5), dot(e, a)
        # At the optimum of an infeasible problem, e^T a = |a|^2 is at least 1.
        if not mass > 0.5:
            return False
        if peak(pulls(signed, a, W[1])) <= MARGIN * mass:
            return True
        if attained:
            return False
    return False
