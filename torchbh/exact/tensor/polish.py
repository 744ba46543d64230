"""Jump to the exact answer of a recoverable problem, once its support has shown itself.

There every constraint without slack is tight, so Gauss-Newton on `(B h) (C m) = y` over the
support converges to rounding. The result is only a candidate: the certificate decides.
"""

import torch
from torch import Tensor

from torchbh.exact.columns import Columns
from torchbh.exact.newton.factor import Cholesky
from torchbh.exact.problem import Point, Problem
from torchbh.exact.space import Space
from torchbh.exact.tensor.certificate import balance
from torchbh.kernels import choose

_STEPS_PER_FACTOR = (1, 1, 3)  # the last factor is accurate enough to be used again
_DUAL_STEPS = 3
_UNUSED_PULL = 0.97  # at most, on a column that is not in use: safely under 1
_DAMPING = 1e-6  # keeps a float32 factor definite where columns repeat


def polish(problem: Problem, point: Point, support: tuple[Tensor, Tensor]) -> Point:
    """Fit h and m on the masks `support`, over the rows where `point.xi` is zero."""
    widths = torch.stack([mask.sum(-1).amax() for mask in support]).clamp(min=1).tolist()
    B, C = (
        Columns(A, mask.float().topk(width, sorted=False).indices)
        for A, mask, width in zip(problem[:2], support, widths, strict=True)
    )
    used = torch.cat([B.pick(support[0]), C.pick(support[1])], -1).double()
    z = torch.cat([B.pick(point.h), C.pick(point.m)], -1) * used
    # Holding the largest entry removes the freedom (c h, m / c).
    free = used.scatter(-1, z.abs().argmax(-1, keepdim=True), 0)
    fit = _Fit(Space(problem._replace(lam=None), B, C), free)

    # Rows count by their multipliers, `(a, b) = nu (q, p)`, as they do in the program.
    p, q = fit.space.E(z)
    nu = ((point.a * q + point.b * p) / (p * p + q * q + 1e-30)).clamp(min=0)
    weight = (point.xi == 0) * problem.st.abs() * (nu + 0.02 * nu.mean(-1, keepdim=True))
    z = fit.primal(z, weight)

    z = z * (z.abs() > 100 * problem.eps * z.abs().amax(-1, keepdim=True))
    (h, m, _), (p, q) = fit.space.split(z), fit.space.E(z)
    xi = torch.where(point.xi == 0, 0, problem.st * (problem.y.abs() / p - q))
    point = balance(problem, point._replace(h=B.spread(h), m=C.spread(m), xi=xi))
    fit.rebalance(point.h.abs().sum(-1, True) / h.abs().sum(-1, True))

    p, q = problem.sides(point.h, point.m, point.xi)
    nu = weight if problem.lam is None else torch.where(xi == 0, weight, problem.lam / p)
    nu = fit.dual(z, p, q, nu, weight)
    return point._replace(a=nu * q, b=nu * p)


class _Fit:
    """Weighted least squares with the Jacobian of `p q`: `J dz = q dp + p dq`.

    `J^T diag(weight) J` is factorised in float32. Residuals are float64, and so is the accuracy.
    """

    def __init__(self, space: Space, free: Tensor) -> None:
        self.space, self.free, self.run = space, free, choose(space.problem.kernels, free)
        parts = [A.transposed(torch.float32) for A in (space.B, space.C)]
        self.columns = torch.cat(parts, 1).mul_(free.float()[..., None])
        self.jacobian = torch.empty_like(self.columns)

    def rebalance(self, c: Tensor) -> None:
        """At `(c h, m / c)` the columns of J are only scaled, so the last factor still serves."""
        h, m, xi = self.space.split(self.free)
        self.free = self.space.join(h * c, m / c, xi)

    def primal(self, z: Tensor, weight: Tensor) -> Tensor:
        """Gauss-Newton: `J^T W J dz = J^T W (|y| - p q)`."""
        size, (p, q) = self.space.problem.y.abs(), self.space.E(z)
        for reuses in _STEPS_PER_FACTOR:
            self._factorise(p, q, weight)
            for _ in range(reuses):
                z = z + self._solve(self.space.E_adjoint(*self.run(_misfit, size, p, q, weight)))
                p, q = self.space.E(z)
        return z

    def dual(self, z: Tensor, p: Tensor, q: Tensor, nu: Tensor, weight: Tensor) -> Tensor:
        """The least change of nu that makes its pull, `J^T nu`, equal sign(z) on the support and
        less than 1 on the other columns of the space."""
        for _ in range(_DUAL_STEPS):
            pull = self.space.E_adjoint(nu * q, nu * p)
            dp, dq = self.space.E(self._solve(*self.run(_shortfall, z, pull)))
            nu = (nu + weight * (dp * q).addcmul(dq, p)).clamp(min=0)
        return nu

    def _factorise(self, p: Tensor, q: Tensor, weight: Tensor) -> None:
        problem, root, K = self.space.problem, weight.sqrt(), self.space.B.width
        for part, slope in ((slice(K), q * problem.t), (slice(K, None), p * problem.st)):
            scale = (root * slope).float()[:, None]
            torch.mul(self.columns[:, part], scale, out=self.jacobian[:, part])
        gram = self.jacobian @ self.jacobian.mT
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + _DAMPING).add_(1 - self.free.float())
        self.factor = Cholesky(gram)

    def _solve(self, rhs: Tensor) -> Tensor:
        return self.free * self.factor.solve((self.free * rhs).float())


def _misfit(size: Tensor, p: Tensor, q: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """`J^T W (|y| - p q)`, before `E^T`."""
    residual = weight * (size - p * q)
    return residual * q, residual * p


def _shortfall(z: Tensor, pull: Tensor) -> tuple[Tensor]:
    return (torch.where(z == 0, pull.clamp(-_UNUSED_PULL, _UNUSED_PULL), z.sign()) - pull,)
