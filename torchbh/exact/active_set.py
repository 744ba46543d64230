"""The optimality conditions once it is known which constraints hold with equality.

Each such constraint is a stiff spring. Newton's method on the springs, with their multipliers
updated, reaches the optimum to rounding; the same linear system gives the optimum's gradients.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbh.exact.newton import NewtonSystem, Restricted
from torchbh.exact.problem import Point

# Finite, so that the system stays definite where more constraints are active than there are
# unknowns, as at exact recovery.
STIFFNESS = 1e8
NEWTON_STEPS = 4


class ActiveSet:
    """Read off a nearly optimal point: of a multiplier and its slack, the larger one is real."""

    def __init__(self, space: Restricted, point: Point) -> None:
        self.space, self.curved = space, space.problem.y != 0
        z, g, self.weight = space.pack(point)
        with torch.no_grad():
            self.z, v = z.detach(), space.Q(z)
            self.p, self.q, slack = self._rows(z)
            a, b = point.a.clamp(min=0), point.b.clamp(min=0)
            force = torch.where(
                self.curved, (a * self.p + b * self.q) / 2, a * space.problem.t.abs()
            )
            self.force = force * (force > slack)
            self.spring = STIFFNESS * self.force

            self.squared = torch.arange(v.shape[-1], device=v.device) < space.squares
            self.at_zero = (self.weight - g.abs() >= v.abs()) & ~self.squared
            self.share = torch.where(self.at_zero, g / self.weight, v.sign())  # g over its weight
            self.d = torch.where(self.at_zero, STIFFNESS, 1 / STIFFNESS + 2 * self.squared.to(v))

    def system(self, rows: Tensor | slice = slice(None)) -> NewtonSystem:
        """The Jacobian of minus the imbalance, for these problems."""
        bend = self.curved * self.force + self.spring
        blocks = (bend / self.p**2, self.spring / (self.p * self.q), bend / self.q**2, self.d)
        return NewtonSystem(self.space.select(rows), *(block[rows] for block in blocks))

    def change(self, solve: Callable[[Tensor], Tensor]) -> Tensor:
        """Zero, with the optimum's gradients, if `solve` is zero with the gradients of `system`.

        The second step, with the multipliers updated, takes back what the springs gave way.
        """
        first = solve(self._imbalance(*self._at_rest(self.z, self.force, self.share)))
        z = self.z + first
        _, _, force, g = self._at_rest(z, self.force, self.share)
        share = torch.where(self.at_zero, g / self.weight, self.share)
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
            share = torch.where(self.at_zero, g / self.weight, share)
        p, q, _ = self._rows(z)
        point = space.unpack(z, force / p, self.curved * force / q, g)
        h, m = (v * (v.abs() > 1e-14 * v.abs().amax(-1, keepdim=True)) for v in point[:2])
        return point._replace(h=h, m=m)

    def _rows(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """p and q, or 1 where y = 0; and each row's slack, `log(p q / |y|)` or else p."""
        sides = self.space.E(z)
        p, q, size = (
            torch.where(self.curved, v.clamp(min=1e-100), 1)
            for v in (*sides, self.space.problem.y.abs())
        )
        return p, q, torch.where(self.curved, (p * q / size).log(), sides[0])

    def _multipliers(self, z: Tensor, force: Tensor, share: Tensor) -> tuple[Tensor, ...]:
        (p, q, slack), v = self._rows(z), self.space.Q(z)
        g = torch.where(self.squared, 2 * v, share * self.weight + self.at_zero * self.d * v)
        return p, q, force - self.spring * slack, g

    def _at_rest(self, z: Tensor, force: Tensor, share: Tensor) -> tuple[Tensor, ...]:
        """At the optimum, what stretch the springs show is rounding: keep only its gradient."""
        p, q, force, g = self._multipliers(z, force, share)
        resting = torch.where(self.squared, g, self.share * self.weight).detach()
        return p, q, force - force.detach() + self.force, g - g.detach() + resting

    def _imbalance(self, p: Tensor, q: Tensor, force: Tensor, g: Tensor) -> Tensor:
        """The constraints' pull on z, less the objective's."""
        return self.space.E_adjoint(force / p, force / q) - self.space.Q_adjoint(g)
