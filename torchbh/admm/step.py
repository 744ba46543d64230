"""One ADMM iteration: section 2 of the paper, with a penalty for each split.

    minimise  prior_h(P h) + prior_m(m) + lam |xi|   with (C m, B h, xi) on the branches

Each unknown z has two copies: `u = A z` carries the constraint and `v = Q z` the objective. The
state holds each copy with its scaled dual added, so the duals' update is only

    alpha = rho_u (u - A z),    beta = rho_v (v - Q z)

and all that lies between two linear solves is entrywise: `_on_rows` and `_on_columns`. Each of
those runs as one kernel, or as it stands.

Where `y = A (w x) + noise`, the product q is one more unknown, whose term is its misfit to y.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchbh.admm.projection import Branches, project_pair, project_triple
from torchbh.algebra.vectors import squares
from torchbh.kernels import Run, Table, reference
from torchbh.operators import Linear, apply, is_identity
from torchbh.priors import Scalar
from torchbh.problem.factors import IDENTITY, Block, Factor
from torchbh.problem.readings import Readings
from torchbh.problem.terms import Shrinkage, Term

L1 = Shrinkage(1)


class Iterate(NamedTuple):
    """One block's state."""

    z: Tensor
    Az: Tensor
    Qz: Tensor
    u: Tensor
    v: Tensor


State = tuple[Iterate, ...]


class Program(NamedTuple):
    """What stays fixed while the iteration runs."""

    blocks: tuple[Block, ...]  # for h and m; then xi, if there is slack; then q, with `readings`
    branches: Branches
    terms: tuple[Shrinkage | Term, ...]  # of the objective, one for each block
    projection: str = "newton"
    readings: Readings | None = None  # with these, the branches' y is only a first guess at q

    @classmethod
    def of(
        cls,
        y: Tensor,
        t: Tensor,
        maps: tuple[Linear, Linear, Linear],
        factors: Sequence[Factor] = (None, None),
        *,
        slack: bool,
        terms: Sequence[Shrinkage | Term] = (L1, L1),
        known: bool = True,
        projection: str = "newton",
        readings: Readings | None = None,
    ) -> "Program":
        """In the dtype of y. `maps` are B, C and P, and `factors` those of h and of m.

        Unless the signs are `known`, t is only a first guess at them.
        """
        (B, C, P), (of_h, of_m) = maps, factors
        more = slack + (readings is not None)
        blocks = [Block(B, P, of_h), Block(C, IDENTITY, of_m), *[Block(IDENTITY, IDENTITY)] * more]
        held = tuple(block.to(y.dtype) for block in blocks)
        plain = tuple(v.shrinkage(y) if isinstance(v, Term) else v for v in (*terms, *[L1] * more))
        return cls(held, Branches(y, t, known), plain, projection, readings)

    def start_at(self, *unknowns: Tensor) -> State:
        """The state at h, m and xi, with zero duals. Those that are left out start at zero, or
        at their prior's centre."""
        y, starts = self.branches.y, list(unknowns)
        for place in range(len(starts), len(self.blocks)):
            block = self.blocks[place]
            zero = y.new_zeros(*y.shape[:-1], y.shape[-1] if place > 1 else block.A.shape[-1])
            starts.append(self.terms[place].centred(zero) if is_identity(block.Q) else zero)
        return tuple(start_at(block, z) for block, z in zip(self.blocks, starts, strict=True))


def start_at(block: Block, z: Tensor) -> Iterate:
    """The state at z, with zero duals."""
    Az, Qz = apply(block.A, z), apply(block.Q, z)
    return Iterate(z, Az, Qz, Az, Qz)


class Setting(NamedTuple):
    """One block's parameters, each a number or (..., 1)."""

    rho_u: Scalar
    rho_v: Scalar
    weight: Scalar = 1.0  # of the block's term in the objective
    relaxation: Scalar = 1.0
    focus: Scalar = 1.0  # if tightened, an entry v of Q z weighs `weight / (1 + (focus v)^2)`


class Factors(NamedTuple):
    """What one layer makes of one block's `Setting`: its first five are multiples of that."""

    rho_u: Tensor
    rho_v: Tensor
    weight: Tensor
    relaxation: Tensor
    focus: Tensor
    memory: Tensor  # the share of alpha that is kept; less makes the constraint soft
    snap: Tensor  # if tightened, the pull from the hull to the hyperbola, on which the truth lies
    mix: Tensor  # the share of a learned prior's correction
    last_rho_u: Tensor  # those of the layer before
    last_rho_v: Tensor


class Layer(NamedTuple):
    """One iteration's parameters, as the kernels read them."""

    settings: tuple[Table, ...]  # for each block
    factors: Tensor  # of all the blocks, side by side
    own: Sequence[Tensor]  # the factors of h and of m, apart
    ratios: Sequence[Tensor]  # `rho_u / rho_v`, of h, m and q
    tightened: bool


def step(run: Run, program: Program, state: State, layer: Layer) -> State:
    """Project, shrink, and solve

        z = argmin rho_u |u - A z|^2 + rho_v |v - Q z|^2

    Solving for the change in z keeps rounding, or an inexact solve, out of the fixed point.
    """
    h, m, *slack = state
    q = None if program.readings is None else slack.pop()
    xi = (slack[0].z, slack[0].u, slack[0].v, program.terms[2]) if slack else None
    tables, options = (layer.settings, Table(layer.factors)), (program.projection, layer.tightened)
    copies = (h.Az, h.u), (m.Az, m.u), xi, q and (q.z, q.u)
    found = run(_on_rows, *tables, program.branches, *copies, *options)

    new = []
    for i, (block, old) in enumerate(zip(program.blocks[:2], (h, m), strict=True)):
        (u, on_A), (v, on_Q) = found[2 * i : 2 * i + 2], _shrink(run, program, old, layer, i)
        z = block.moved(old.z, on_A, on_Q, layer.ratios[i], run)
        new.append(Iterate(z, apply(block.A, z), apply(block.Q, z), u, v))
    if slack:
        z, u, v = found[4:7]
        new.append(Iterate(z, z, z, u, v))
    if q and program.readings:
        z = program.readings.nearest(found[-1], q.z - q.u, layer.ratios[2], run)
        new.append(Iterate(z, z, z, found[-1], z))
    return tuple(new)


def _shrink(
    run: Run, program: Program, old: Iterate, layer: Layer, block: int
) -> tuple[Tensor, ...]:
    """A prior that is no formula takes its step between two kernels."""
    term, given = program.terms[block], (layer.settings[block], Table(layer.own[block]), old.Qz)
    if isinstance(term, Shrinkage):
        return run(_on_columns, *given, old.v, term, layer.tightened)
    # Unless it is tightened, the threshold is one for the row, which a kernel would spread out.
    point, threshold = (run if layer.tightened else reference)(_aim, *given, old.v, layer.tightened)
    mix = Factors(*layer.own[block].split(1, -1)).mix
    return run(_relax_v, *given, old.v, term.step(point, threshold, mix))


def _on_rows(
    settings: Sequence[Sequence[Tensor]],
    columns: Sequence[Tensor],
    branches: Branches,
    w: tuple[Tensor, Tensor],
    x: tuple[Tensor, Tensor],
    xi: tuple[Tensor, Tensor, Tensor, Shrinkage] | None,
    q: tuple[Tensor, Tensor] | None,
    method: str,
    tightened: bool,
) -> tuple[Tensor, ...]:
    """The new u of w and of x, each with its pull `rho_u / rho_v (u - A z)`; then all of xi;
    then the u of q.

    w, x and q are `(A z, u)`, and xi is `(z, u, v, term)`.
    """
    width = len(Factors._fields)
    factors = [Factors(*columns[i : i + width]) for i in range(0, len(columns), width)]
    own = [_in_layer(*pair) for pair in zip(settings, factors, strict=True)]
    copies = [v[:2] for v in (w, x, xi, q) if v is not None]
    duals = [
        f.memory * f.last_rho_u / f.rho_u * (u - Az)  # alpha / rho_u
        for f, (Az, u) in zip(factors, copies, strict=True)
    ]
    points = [Az - dual for (Az, _), dual in zip(copies, duals, strict=True)]
    snap = factors[0].snap if tightened else None
    penalties = [v.rho_u for v in own]
    projected = _project(points, penalties, branches, method, snap, q is not None)

    found: list[Tensor] = []
    for (Az, _), u, dual, setting in zip(copies, projected, duals, own, strict=True):
        u, offset = _relaxed(Az, u, dual, setting.relaxation)
        found += [u, setting.rho_u / setting.rho_v * offset]
    product = [] if q is None else [found[-2]]
    if xi is None:
        return *found[:4], *product
    (z, _, v, term), (u, on_A) = xi, found[4:6]
    v, on_Q = _on_columns(settings[2], factors[2], z, v, term, tightened)
    return *found[:4], z + (on_A + on_Q) / (own[2].rho_u / own[2].rho_v + 1), u, v, *product


def _project(
    points: Sequence[Tensor],
    penalties: Sequence[Any],
    branches: Branches,
    method: str,
    snap: Tensor | None,
    has_product: bool,
) -> tuple[Tensor, ...]:
    """u = proj(E z - alpha / rho), in the metric of the penalties."""
    (w, x, *slack), (rho_w, rho_x, *rho_xi) = points, penalties
    q = slack.pop() if has_product else None

    def project(x: Tensor, rho_x: Tensor) -> tuple[Tensor, ...]:
        if q is None:
            return project_pair(x, w, branches, rho_w / rho_x, method, snap)
        return project_triple(x, w, q, branches, (rho_x, rho_w, penalties[-1]), method)

    if not slack:
        moved, new_w, *product = project(x, rho_x)
        return new_w, moved, *product
    # Only x + xi is constrained. The two share its move like springs in series.
    share, total = rho_xi[0] / (rho_x + rho_xi[0]), x + slack[0]
    moved, new_w, *product = project(total, rho_x * share)
    move = moved - total
    return new_w, x + share * move, slack[0] + (1 - share) * move, *product


def _on_columns(
    setting: Any, factors: Any, Qz: Tensor, v: Tensor, term: Shrinkage, tightened: bool
) -> tuple[Tensor, Tensor]:
    """v = prox(Q z - beta / rho), such as the soft threshold; and its pull `v - Q z`."""
    shrunk = term.step(*_aim(setting, factors, Qz, v, tightened))
    return _relax_v(setting, factors, Qz, v, shrunk)


def _aim(setting: Any, factors: Any, Qz: Tensor, v: Tensor, tightened: bool) -> tuple[Tensor, ...]:
    """`Q z - beta / rho`, and the threshold."""
    own = _in_layer(setting, factors)
    threshold: Any = own.weight / own.rho_v
    if tightened:
        threshold = threshold / (1 + squares(own.focus * Qz))
    return Qz - _scaled_beta(Factors(*factors), Qz, v), threshold


def _relax_v(
    setting: Any, factors: Any, Qz: Tensor, v: Tensor, shrunk: Tensor
) -> tuple[Tensor, Tensor]:
    dual = _scaled_beta(Factors(*factors), Qz, v)
    return _relaxed(Qz, shrunk, dual, _in_layer(setting, factors).relaxation)


def _scaled_beta(factors: Factors, Qz: Tensor, v: Tensor) -> Tensor:
    """beta / rho_v"""
    return factors.last_rho_v / factors.rho_v * (v - Qz)


def _relaxed(
    image: Tensor, copy: Tensor, dual: Tensor, relaxation: Scalar
) -> tuple[Tensor, Tensor]:
    """The over-relaxed copy with its scaled dual added, and how far that lies from the image."""
    offset = relaxation * (copy - image) + dual
    return image + offset, offset


def _in_layer(setting: Sequence[Tensor], factors: Sequence[Tensor]) -> Setting:
    return Setting(*[value * factors[i] for i, value in enumerate(setting)])


def objective(
    terms: Sequence[Term], Ph: Tensor, m: Tensor, xi: Tensor, lam: Scalar | None
) -> Tensor:
    """The program's objective, for each problem."""
    total = terms[0].cost(Ph) + terms[1].cost(m)
    return total if lam is None else total + (lam * xi.abs()).sum(-1)
