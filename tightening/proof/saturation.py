"""The values that s = sat(K e + v) − v can take, as pieces with exact polynomial descriptions."""

from itertools import combinations, product
from typing import NamedTuple

from flint import fmpq_mpoly, fmpq_mpoly_ctx

from tightening import limits
from tightening.model.system import System
from tightening.proof.certificate import Certificate
from tightening.proof.squares import require
from tightening.rational import combination, exact, exact_matrix


class Piece(NamedTuple):
    """ẽ and s as polynomials of the piece's variables, which range over {every generator ≥ 0}."""

    state: list[fmpq_mpoly]
    s: list[fmpq_mpoly]
    generators: list[fmpq_mpoly]


def pieces(system: System, certificate: Certificate) -> list[Piece]:
    """Pieces that cover every (e, s) that an admissible v produces (for `vertices`, their convex hull does)."""
    n, m, domain = system.n, system.m, certificate.domain
    K = (exact_matrix(system.K) * exact_matrix(certificate.frame)).tolist()
    u_min, u_max, v_min, v_max = exact_matrix([system.u_min, system.u_max, system.v_min, system.v_max]).tolist()
    cases = {"sector": (1,), "regions": (-1, 0, 1), "vertices": (0, 1)}[domain]
    require(len(cases) ** m <= limits.REGIONS, "the saturation has too many pieces")

    found = []
    for pattern in product(cases, repeat=m):
        own = [] if domain == "vertices" else [j for j in range(m) if pattern[j]]  # inputs whose s is a variable
        variables = fmpq_mpoly_ctx.get(("x", n + len(own))).gens()
        state, feedback, generators = list(variables[:n]), [], []
        for j, case in enumerate(pattern):
            y = combination(K[j], state)
            s = exact(certificate.input_scales[j]) * variables[n + own.index(j)] if j in own else y
            least, most = u_min[j] - v_max[j], u_max[j] - v_min[j]
            low, high = u_min[j] - v_min[j], u_max[j] - v_max[j]
            if domain == "vertices":  # s lies between 0 and y
                s = case * y
            elif domain == "sector":
                generators += [(y - s) * (s - high), (y - s) * (s - low), (most - s) * (s - least)]
            elif case == -1:  # s = u_min − v ≥ y
                generators += [s - least, low - s, s - y]
            elif case == 0:
                generators += [y - least, most - y]
            else:  # s = u_max − v ≤ y
                generators += [s - high, most - s, y - s]
            feedback.append(s)
        if domain == "regions":
            generators = [a * b for a, b in combinations(generators, 2)]
        found.append(Piece(state, feedback, generators))
    return found
