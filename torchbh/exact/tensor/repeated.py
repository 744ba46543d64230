"""A network's own fixed layer, repeated until the certificate holds."""

import torch
from torch import Tensor

from torchbh.admm.layers import Layers, unroll
from torchbh.admm.step import Setting
from torchbh.algebra.rows import take
from torchbh.exact import admm
from torchbh.exact.tensor.search import Search

# A certificate costs as much as dozens of layers, so checks thin out as the layers add up.
FEWEST_LAYERS, GROWTH = 32, 0.25


class Repeated(Search):
    def _search(self) -> None:
        self.problem = self.problem.factorised()
        settings, before, spent = self._settings(), self._open(), 0
        state = self.problem.select(before).program(torch.float64).start_at()
        while len(rows := self._open()):
            problem, left = self.problem.select(rows), torch.searchsorted(before, rows)
            count = min(max(FEWEST_LAYERS, int(GROWTH * spent)), self.max_iter - spent)
            layers = Layers.fixed(tuple(take(v, rows) for v in settings), problem.y, count)
            program = problem.program(torch.float64, self.batch.projection)
            state = tuple(take(v, left) for v in state)
            state = unroll(program, state, layers, option=problem.kernels)
            self._advance(rows, point := admm.point_after(problem, state, layers), count)
            self._offer(rows, point)
            if spent == 0:
                self._rule_out_infeasible()
            before, spent = rows, spent + count

    def _settings(self) -> list[Setting]:
        """The same layer, in the units of the rescaled problem."""
        (problem, units, _), shape = self.batch.scaled, self.batch.shape
        one = torch.ones_like(units.h)
        lam = one if problem.lam is None else problem.lam

        def rescaled(rho: Tensor, unit: Tensor) -> Tensor:
            each = rho.to(unit.device).double().expand(*shape, 1).reshape(-1, 1)
            return each * unit / units.objective * unit

        copies = (units.w, units.Ph, one), (units.x, units.m, one), (units.x, units.x, lam)
        return [
            Setting(rescaled(rho_u, of_u), rescaled(rho_v, of_v), weight, one, one)
            for (rho_u, rho_v), (of_u, of_v, weight) in zip(
                self.batch.penalties, copies, strict=False
            )
        ]
