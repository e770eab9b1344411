"""Hyperparameters whose best value lies on an edge of the range searched."""

from torchko._utils.diagnostics import Diagnostic, FactorError, NotFiniteError
from torchko.inference.linearisation import Linearisation
from torchko.inference.tuning.expansion import Expansion
from torchko.inference.tuning.tuner import FLAT, Tuner

_PROMISING = 0.1  # an edge predicted to be this little worse is tried on the simulator


def try_edges(tuner: Tuner, point: Linearisation) -> tuple[Linearisation, list[Diagnostic]]:
    """Descent stalls on the plateaus that lead to the edges of a range, so try those themselves."""
    found = []
    for k, space in enumerate(tuner.spaces):
        for coordinate in reversed(range(len(space))):  # the nugget first
            index = tuner.slices[k].start + coordinate
            upper = bool(tuner.coordinates(point)[index] > tuner.bounds[index].mean())
            with tuner.showing_progress():
                edge = _at_edge(tuner, point, index, upper)
            if edge is None:
                continue
            point = edge
            if coordinate < len(space.inputs):
                found.append(_lengthscale_on_edge(tuner, k, space.inputs[coordinate], upper))
                continue
            found += _lam_on_edge(tuner, k, upper)
            if upper:
                break  # without a discrepancy its lengthscales mean nothing
    return point, found


def _at_edge(tuner: Tuner, point: Linearisation, index: int, upper: bool) -> Linearisation | None:
    """`point` with one coordinate on an edge, if that is no worse."""
    coordinates = tuner.coordinates(point)
    coordinates[index] = tuner.bounds[index, int(upper)]
    try:
        edge = tuner.move(point, coordinates, Expansion.linear(tuner.problem, point))
    except (FactorError, NotFiniteError):
        return None
    if tuner.criterion(edge) > tuner.criterion(point) + _PROMISING:
        return None
    reached = tuner.realise(edge, point)
    if reached is None or tuner.criterion(reached) > tuner.criterion(point) + FLAT:
        return None
    return reached


def _lam_on_edge(tuner: Tuner, k: int, upper: bool) -> list[Diagnostic]:
    noise_is_known = tuner.problem.data[k].noise.variance is not None
    if noise_is_known and upper:
        return []  # σ² = 0: the known noise explains everything, which is no cause for doubt
    if noise_is_known:
        meaning = "the discrepancy dwarfs noise_std; check its units."
    elif upper:
        meaning = 'the data show no discrepancy, and method="ls" gives nearly the same fit.'
    else:
        meaning = (
            "the data look free of noise, and the intervals may be too narrow. Set lam to a number."
        )
    return [Diagnostic.warning("lam_on_edge", _edge_message(tuner, k, "lam", upper, meaning))]


def _lengthscale_on_edge(tuner: Tuner, k: int, column: int, upper: bool) -> Diagnostic:
    finding = "hardly varies with that input" if upper else "cannot be told from noise"
    meaning = f"the discrepancy {finding}. Fix lengthscale to choose another."
    message = _edge_message(tuner, k, f"the lengthscale of input {column}", upper, meaning)
    return Diagnostic.warning("lengthscale_on_edge", message)


def _edge_message(tuner: Tuner, k: int, quantity: str, upper: bool, meaning: str) -> str:
    where = f" for {tuner.problem.labels[k]}" if len(tuner.spaces) > 1 else ""
    side = "upper" if upper else "lower"
    return (
        f"By {tuner.criterion_name}, the best value of {quantity}{where} lies on the {side} "
        f"edge of the range searched: {meaning}"
    )
