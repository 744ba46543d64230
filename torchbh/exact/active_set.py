"""The optimality conditions once it is known which constraints hold with equality.

A row's surplus is `log(p q / |y|)`, or p where y = 0, and its force is its multiplier. Each tight
row, and each l1 term at zero, is a stiff spring about the present multipliers:

    force(z) = force - spring surplus(z)            (a, b) = force(z) (1 / p, 1 / q)
    g(z) = g + d v  at zero                       g(z) = weight sign(v), or 2 weight v, elsewhere
    imbalance(z) = E^T (a, b) - Q^T g(z)          v = Q z - centre

Newton's method on `imbalance = 0`, with the multipliers updated, reaches the optimum to rounding.
The same linear system gives the optimum's gradients.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbh.exact.constants import NEWTON_STEPS, NOTHING, STIFFNESS
from torchbh.exact.problem import Point
from torchbh.exact.space import NewtonSystem, Space
from torchbh.operators import is_identity


class ActiveSet:
    """Read off a nearly optimal point: of a multiplier and its surplus, the larger one is real."""

    def __init__(self, space: Space, point: Point) -> None:
        self.space, self.curved, self.weight = space, space.problem.y != 0, space.weights()
        self.z, g = (v.detach() for v in space.pack(point))
        self.centre, self.squared = space.centres(), space.squared()
        v, weight = (space.Q(self.z) - self.centre).detach(), self.weight.detach()
        self.p, self.q, surplus = (part.detach() for part in self._rows(self.z))
        cost = (weight * torch.where(self.squared, v * v, v.abs())).sum(-1, keepdim=True)
        cost = cost.clamp(min=NOTHING) if space.problem.centred else cost

        a, b = point.a.clamp(min=0), point.b.clamp(min=0)
        force = torch.where(self.curved, (a * self.p + b * self.q) / 2, a * space.problem.t.abs())
        self.force = force * (force * force.shape[-1] > surplus * cost)
        self.spring = STIFFNESS * self.force

        # A term's reach is the larger of its relative effects on the cost and on p or q.
        reach = torch.maximum(weight / cost, self._leverage())
        self.at_zero = (1 - g.abs() / weight >= reach * v.abs()) & ~self.squared & (weight > 0)
        self.share = torch.where(self.at_zero, g / weight, v.sign())  # g over its weight
        curvature = cost * reach**2
        self.give = curvature / STIFFNESS * ~(self.at_zero | self.squared)
        self.d = STIFFNESS * curvature * self.at_zero + 2 * weight * self.squared + self.give

    def system(self, rows: slice = slice(None), softening: float = 0.0) -> NewtonSystem:
        """Minus the Jacobian of the imbalance, for these problems, with `softening` more `give`."""
        bend = self.curved * self.force + self.spring
        W = bend / self.p**2, self.spring / (self.p * self.q), bend / self.q**2
        d = self.d + softening * self.give
        return NewtonSystem(self.space.select(rows), (W[0][rows], W[1][rows], W[2][rows]), d[rows])

    def change(self, solve: Callable[[Tensor], Tensor]) -> Tensor:
        """Zero, with the optimum's gradients, if `solve` is zero with the gradients of `system`.

        The second step, with the multipliers updated, takes back what the springs gave way.
        """
        first = solve(self._imbalance(*self._at_rest(self.z, self.force, self.share)))
        z = self.z + first
        _, _, force, g = self._at_rest(z, self.force, self.share)
        share = self._share(g, self.share)
        return first + solve(self._imbalance(*self._at_rest(z, force, share)))

    def optimum(self) -> Point:
        """The point that meets the conditions. It is optimal if the active set was right."""
        space, system = self.space, self.system()
        z, force, share = self.z, self.force, self.share
        for _ in range(NEWTON_STEPS):
            p, q, force, g = self._multipliers(z, force, share)
            dz = system.solve(self._imbalance(p, q, force, g))
            dp, dq = space.E(dz)
            z, force = z + dz, force - self.spring * (dp / self.p + dq / self.q)
            g = g + self.d * space.Q(dz)
            share = self._share(g, share)
        p, q, _ = self._rows(z)
        point = space.unpack(z, force / p, self.curved * force / q, g)
        h, m = map(_without_dust, point[:2], space.problem.lengths)
        return point._replace(h=h, m=m)

    def _share(self, g: Tensor, share: Tensor) -> Tensor:
        return torch.where(self.at_zero, g / torch.where(self.at_zero, self.weight, 1), share)

    def _leverage(self) -> Tensor:
        """How far a unit of each term moves p or q, relative to their size."""
        (B, C), problem = self.space.lengths(), self.space.problem
        if not is_identity(problem.P):
            B = B.new_ones(problem.P.shape[-2])
        p, q = (torch.linalg.vector_norm(v, dim=-1, keepdim=True) for v in (self.p, self.q))
        return self.space.join(B / p, C / q, (1 / q).expand_as(self.q))

    def _rows(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """p and q, or 1 where y = 0; and each row's surplus."""
        sides = self.space.E(z)
        p, q, size = (
            torch.where(self.curved, v.clamp(min=1e-100), 1)
            for v in (*sides, self.space.problem.y.abs())
        )
        return p, q, torch.where(self.curved, (p * q / size).log(), sides[0])

    def _multipliers(self, z: Tensor, force: Tensor, share: Tensor) -> tuple[Tensor, ...]:
        """p, q, force(z) and g(z)."""
        (p, q, surplus), v = self._rows(z), self.space.Q(z) - self.centre
        of_l1 = share * self.weight + self.at_zero * self.d * v
        g = torch.where(self.squared, 2 * self.weight * v, of_l1)
        return p, q, force - self.spring * surplus, g

    def _at_rest(self, z: Tensor, force: Tensor, share: Tensor) -> tuple[Tensor, ...]:
        """At the optimum, what stretch the springs show is rounding: keep only its gradient."""
        p, q, force, g = self._multipliers(z, force, share)
        resting = torch.where(self.squared, g, self.share * self.weight).detach()
        return p, q, force - force.detach() + self.force, g - g.detach() + resting

    def _imbalance(self, p: Tensor, q: Tensor, force: Tensor, g: Tensor) -> Tensor:
        return self.space.E_adjoint(force / p, force / q) - self.space.Q_adjoint(g)


def _without_dust(z: Tensor, lengths: Tensor) -> Tensor:
    """Zero where an entry is lost in rounding, both in z and in `A z`."""
    cost, effect = (v > 1e-14 * v.amax(-1, keepdim=True) for v in (z.abs(), z.abs() * lengths))
    return z * (cost | effect)
