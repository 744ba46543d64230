"""Jump to the exact answer of a recoverable problem, once its support has shown itself.

There every constraint without slack is tight, so Gauss-Newton on `(B h) (C m) = y` over the
support converges to rounding. The result is only a candidate: the certificate decides.
"""

import torch
from torch import Tensor

from torchbh.exact.certificate import balance
from torchbh.exact.cholesky import cholesky, cholesky_solve
from torchbh.exact.columns import Columns
from torchbh.exact.newton import Restricted
from torchbh.exact.problem import Point, Problem

_STEPS_PER_FACTOR = (1, 1, 3)  # the last factor is accurate enough to be used again
_DUAL_STEPS = 3


def polish(problem: Problem, point: Point, support: tuple[Tensor, Tensor]) -> Point:
    """Fit h and m on the masks `support`, over the rows where `point.xi` is zero.

    Matrices are factorised in float32. Residuals are float64, and so is the result's accuracy.
    """
    dtype = torch.float32
    sets = []
    for A, mask in zip((problem.B, problem.C), support, strict=True):
        assert isinstance(A, Tensor)
        width = max(1, int(mask.sum(-1).max()))
        sets.append(Columns(A, mask.to(dtype).topk(width, sorted=False).indices))
    B, C = sets
    space = Restricted(problem._replace(lam=None), B, C)
    used = torch.cat([B.pick(support[0]), C.pick(support[1])], -1).double()
    z = torch.cat([B.pick(point.h), C.pick(point.m)], -1) * used
    # Holding the largest entry removes the freedom (c h, m / c).
    free = used.scatter(-1, z.abs().argmax(-1, keepdim=True), 0)
    size, tight = problem.y.abs(), (point.xi == 0) * problem.st.abs()
    columns = B.transposed(dtype), C.transposed(dtype)

    def factorise(p: Tensor, q: Tensor, weight: Tensor) -> Tensor:
        root = weight.sqrt()
        slopes = (root * q * problem.t, root * p * problem.st)
        jacobian = torch.cat(
            [A * s.to(dtype)[:, None] for A, s in zip(columns, slopes, strict=True)], 1
        )
        keep = free.to(dtype)
        gram = (jacobian @ jacobian.mT).mul_(keep[:, None]).mul_(keep[..., None])
        gram.diagonal(dim1=-2, dim2=-1).add_(1 - keep)
        return cholesky(gram)

    p, q = space.E(z)
    length = p * p + q * q + 1e-30
    nu = ((point.a * q + point.b * p) / length).clamp(min=0)
    weight = tight * (nu + 0.02 * nu.mean(-1, keepdim=True))
    for reuses in _STEPS_PER_FACTOR:
        factor = factorise(p, q, weight)
        for _ in range(reuses):
            residual = weight * (size - p * q)
            z = z + cholesky_solve(factor, free * space.E_adjoint(residual * q, residual * p))
            p, q = space.E(z)

    z = z * (z.abs() > 100 * problem.eps * z.abs().amax(-1, keepdim=True))
    h, m, _ = space.split(z)
    xi = torch.where(point.xi == 0, 0, problem.st * (size / p - q))
    point = balance(problem, point._replace(h=B.spread(h), m=C.spread(m), xi=xi))

    # The multipliers are (a, b) = nu (q, p). Correct nu until they pull with exactly sign(z) on
    # the support, and with less than 1 on the other columns of the working set.
    p, q = problem.sides(point.h, point.m, point.xi)
    nu = weight if problem.lam is None else torch.where(xi == 0, weight, problem.lam / p)
    factor = factorise(p, q, weight)
    for _ in range(_DUAL_STEPS):
        pull = space.E_adjoint(nu * q, nu * p)
        target = torch.where(z == 0, pull.clamp(-0.97, 0.97), z.sign())
        dp, dq = space.E(cholesky_solve(factor, free * (target - pull)))
        nu = (nu + weight * (dp * q + dq * p)).clamp(min=0)
    return point._replace(a=nu * q, b=nu * p)
