"""Choosing a simulator's `JacobianMethod` by trying it, in as few runs as possible.

The graph of one run shows which adapters the function calls, and so which methods are candidates.
One run for each parameter, or one for many of them, usually bears the cheapest out. Otherwise the
response and the noise are measured, and differences at steps that suit them judge each candidate in
turn. If none passes, differences give the Jacobian, unless the graph is cut or the user's `jac` is
wrong: those are slips in the user's code, and are refused.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import all_finite
from torchko._utils.diagnostics import Diagnostic
from torchko.simulators.adapters.named import NamedSimulator
from torchko.simulators.adapters.numerical import NumericalCall, numerical_calls
from torchko.simulators.adapters.numpy import NumPySimulator
from torchko.simulators.adapters.provenance import AdapterCall, calls_in, nodes_of
from torchko.simulators.base import Uncertain, has_independent_rows, is_series
from torchko.simulators.derivatives import checks
from torchko.simulators.derivatives.checks import AUTOGRAD_ERRORS, GRAPH_ADVICE, DifferenceCheck
from torchko.simulators.derivatives.jacobians import relative_steps
from torchko.simulators.derivatives.methods import (
    MANY_PARAMETERS,
    Autograd,
    Differences,
    Graph,
    JacobianMethod,
    Mode,
    Supplied,
    from_copies,
)
from torchko.simulators.derivatives.response import (
    Site,
    measure_response,
    smooth_response,
)
from torchko.simulators.simulator import Simulator
from torchko.simulators.validation import rows_to_check

Stage: TypeAlias = Literal["start", "training", "optimum", "doubt"]
"""Why a simulator is verified. Training needs a right backward pass. At an optimum, a method that
was chosen before stays if it holds. In doubt, the noise is measured in any case."""

_LARGE_GRAPH = 2**24  # entries: 128 MiB, of which a double backward pass would hold several times
_CUT_GRAPH_ERROR = 0.1  # a gradient that is off by less may be a solver's: differences replace it
_SOLVER_DRIFT = 1e-4  # of an output's size: what an ODE solver's choice of steps can move it by
_MOST_COPIES = 1000  # rows: 8 MB if copies of θ should broadcast against a column of x
_SAME = 1e-14  # of the largest value: rounding
_TRIAL_STEP = 1e-9  # of |θ|: leaves six digits of a slope, if there is no noise but rounding

_WRAPPED_EMULATOR = Diagnostic.warning(
    "wrapped_emulator",
    "The emulator is wrapped in another function, so its uncertainty is left out. "
    "Pass it as it is.",
)
_JAC_BESIDE_DIFFERENCES = Diagnostic.warning(
    "jac_unused",
    "jac is not used, because another part of the simulator has no derivative, so that the whole "
    "needs finite differences. Give that part a jac too, or leave jac out.",
)
_JAC_NOT_FINITE = Diagnostic.warning(
    "jac_unused",
    "jac is not finite at some inputs where fn is, so finite differences replace it there. "
    "Look for 0 * log(0) or 0 / 0 in jac.",
)
_FAILED_SENSITIVITIES = Diagnostic.note(
    "ode_route",
    "rhs was traced, and is solved by LSODA with a Jacobian from differences, since autograd's "
    "failed its check. Perhaps a parameter reaches rhs or initial other than as their argument.",
)


def verify(
    simulator: Simulator,
    site: Site,
    stage: Stage = "start",
    mode: Mode | None = None,
    large_graph: int = _LARGE_GRAPH,
) -> Simulator:
    """`simulator` with the first method whose Jacobian is right at `site`, and its response there.

    Args:
        simulator: Perhaps verified before, at another θ.
        site: From `simulator.site`.
        stage: What the method is needed for.
        mode: The one to try first, such as that of a saved fit; by default the present one.
        large_graph: The entries of a graph above which memory matters more than time.

    Raises:
        ValueError: If the function breaks the autograd graph, or its `jac` is wrong.
    """
    method = simulator.method
    if not len(site.box):
        return simulator
    with checks.quietly():
        if isinstance(method, Differences):
            return simulator.using(_measured(method, site))
        # An ODE's sensitivities follow from its trace, which is the same at every θ.
        if stage == "optimum" and (is_direct(method) or _holds(method, site)):
            return simulator
        if isinstance(method, Autograd) and method.copies:
            site.forget()  # they may be to blame
        return _choose(simulator, site, stage, mode or method.mode, large_graph)


def record_first(simulator: Simulator, site: Site) -> None:
    """Let the first run at `site` serve both the checks of its value, and then `verify`."""
    if simulator.is_numerical or not len(site.box):
        return
    with suppress(*AUTOGRAD_ERRORS), checks.quietly():  # a real error comes again from a plain run
        value, leaf = site.record()
        if calls_in(nodes_of(value)) and not has_independent_rows(simulator.function):
            site.forget()  # a solver may take other steps when it also finds derivatives
        site.keep((value, leaf))


def checked_for_training(simulator: Simulator, x: Tensor, theta: Tensor) -> Simulator:
    """`simulator`, such that a plain backward pass through it is right, or else refused."""
    return verify(simulator, simulator.site(rows_to_check(simulator, x), theta), "training")


def is_direct(method: JacobianMethod) -> bool:
    """Whether no code of the user's stands between an adapter's own Jacobian and the result."""
    return isinstance(method, Supplied) and method.direct is not None


def _holds(method: JacobianMethod, site: Site) -> bool:
    """Whether the Jacobian predicts one step of all parameters, of which each has an effect."""
    jacobian = _attempt(method, site)
    if jacobian is None or not jacobian.any((1, 2)).all():
        return False
    return checks.confirm(site, jacobian, jointly=True) is not None


def _choose(
    simulator: Simulator, site: Site, stage: Stage, first: Mode, large_graph: int
) -> Simulator:
    try:
        recorded = site.record()
    except AUTOGRAD_ERRORS:
        recorded = None  # another mode may work; if not, the last check explains why
    nodes = [] if recorded is None else list(nodes_of(recorded[0]))
    adapters = calls_in(nodes)
    calls = [call for call in adapters if isinstance(call, NumericalCall)]
    is_opaque = not all(call.adapter.knows_jacobian(call.theta) for call in calls)
    notes = _notes(simulator, adapters, is_opaque)
    rtol = simulator.tightening * max((call.adapter.rtol for call in calls), default=0.0)
    if is_opaque or first == "differences":
        differences = _opaque(site, calls, recorded) if is_opaque else Differences()
        return simulator.using(_measured(replace(differences, rtol=rtol), site), notes)

    is_sized = recorded is not None and simulator.error is None
    graph = Graph.of(site.value, nodes) if is_sized else Graph()
    is_large = graph.entries > large_graph and not calls and stage != "training"
    modes = _modes_by_cost(len(site.box), site.rows * simulator.outputs, is_large, first)
    if calls or stage == "training":
        modes.remove("forward")  # an adapter has none, and it says nothing of a backward pass
    methods = [Autograd(mode=mode, graph=graph) for mode in modes]
    if calls:
        is_itself = has_independent_rows(simulator.function) and not simulator.is_log
        direct = simulator.own if is_itself else None
        methods = [Supplied(mode=mode, graph=graph, rtol=rtol, direct=direct) for mode in modes]
    elif stage == "start" and (on_copies := _on_copies(simulator, methods[0], site)):
        return simulator.using(on_copies, notes)
    if methods[0].mode == "reverse":
        with suppress(*AUTOGRAD_ERRORS):
            methods[0].differentiate(site, recorded)
    del recorded, nodes  # frees the graph

    # With few parameters, measuring the response costs less than trying modes that may fail.
    is_costly = len(site.box) >= MANY_PARAMETERS or is_large
    for method in methods if is_costly else methods[:1]:
        if confirmed := _confirmed(method, site, stage):
            return simulator.using(confirmed, notes)
    return _judged(simulator.using(simulator.method, notes), methods, site, calls, stage)


def _on_copies(simulator: Simulator, method: Autograd, site: Site) -> Autograd | None:
    """`method` on copies of θ, if those give the same value, and a Jacobian that is borne out.

    They are tried only on a small formula in curve_fit's form, whose graph holds nothing wider than
    its rows. So whatever they broadcast to stays small.
    """
    is_formula = isinstance(simulator.function, NamedSimulator) and simulator.outputs == 1
    is_small = method.graph.widest == site.rows <= _MOST_COPIES
    found = from_copies(site) if is_formula and is_small and method.mode == "reverse" else None
    if found is None:
        return None
    value, jacobian = (part.cpu().numpy() for part in found)
    if not np.abs(value - site.level).max() <= _SAME * np.abs(site.level).max():
        return None
    response = checks.confirm(site, jacobian, jointly=len(site.box) >= MANY_PARAMETERS)
    if response is None:
        return None
    site.jacobians[method.mode] = found[1]
    return replace(method, copies=True, response=response)


def _notes(
    simulator: Simulator, adapters: Sequence[AdapterCall], is_opaque: bool
) -> list[Diagnostic]:
    """What the user should know of the adapters that the function calls.

    This is where each `jac` first runs: outside autograd, whose errors would hide its own.
    """
    notes = simulator.caller.notes
    for call in adapters:
        if is_series(call.adapter) and not is_series(simulator.function):
            # Its rows may look independent at this θ.
            raise ValueError(
                "The simulator calls one from from_series, which would not get all its rows in "
                "order. Put from_series around the outermost function, and pass that."
            )
        if isinstance(call.adapter, Uncertain) and simulator.error is None:
            notes.append(_WRAPPED_EMULATOR)
        if not isinstance(call, NumericalCall):
            continue
        notes += call.adapter.notes(call.theta)
        if _has_jac(call) and is_opaque:
            notes.append(_JAC_BESIDE_DIFFERENCES)
        elif _has_jac(call) and all_finite(call.value) and not all_finite(call.jacobian):
            notes.append(_JAC_NOT_FINITE)
    return notes


def _has_jac(call: NumericalCall) -> bool:
    return isinstance(call.adapter, NumPySimulator) and call.adapter.jac is not None


def _modes_by_cost(count: int, values: int, is_large: bool, first: Mode) -> list[Mode]:
    """Cheapest first, for `count` parameters and so many `values`, after any found before."""
    modes: list[Mode] = ["reverse", "forward", "adjoint"]
    if is_large:
        modes = ["forward", "adjoint", "reverse"]
    elif count >= MANY_PARAMETERS and values < count:
        modes = ["adjoint", "reverse", "forward"]
    # Before any check, a simulator's mode is "reverse".
    return modes if first == "reverse" else sorted(modes, key=lambda mode: mode != first)


def _attempt(method: JacobianMethod, site: Site) -> np.ndarray | None:
    """The Jacobian, or None if autograd cannot follow the function in that mode."""
    try:
        return method.linearise(site)[1].cpu().numpy()
    except AUTOGRAD_ERRORS:
        return None


def _confirmed(method: Autograd, site: Site, stage: Stage) -> Autograd | None:
    """The method with the response, if a quick check bears it out."""
    are_many = len(site.box) >= MANY_PARAMETERS
    is_thorough = stage in ("optimum", "doubt")
    jacobian = None if is_thorough and not are_many else _attempt(method, site)
    if jacobian is None:
        return None
    # Agreement over the shortest step leaves no room for noise that matters.
    changes = checks.CHANGES[-1:] if is_thorough else checks.CHANGES
    response = checks.confirm(site, jacobian, are_many or is_direct(method), changes)
    with suppress(*AUTOGRAD_ERRORS):
        # A Jacobian from differences says nothing of the gradient.
        if response and (not method.gives_way(site) or checks.backward_pass_agrees(site, jacobian)):
            return replace(method, response=response)
    return None


def _judged(
    simulator: Simulator,
    methods: Sequence[Autograd],
    site: Site,
    calls: Sequence[NumericalCall],
    stage: Stage,
) -> Simulator:
    """The first of `methods` that measured differences accept; else differences, or a refusal."""
    has_jac = any(map(_has_jac, calls))
    has_sensitivities = bool(calls) and not has_jac
    if has_sensitivities:
        # The allowance for a solver's drift could hide a cut parameter, but the graph cannot.
        _check_reach(site, *site.record())
    # A solver may take other steps when it also finds derivatives, so the value is run anew.
    plain = replace(site) if has_sensitivities else site
    drift = _SOLVER_DRIFT if has_sensitivities else 0.0
    check = DifferenceCheck(plain, simulator.method.response, drift)
    indices = range(len(site.box))
    wrong: list[bool] = []
    for method in (replace(method, response=check.response) for method in methods):
        jacobian = None if method.gives_way(site) else _attempt(method, site)
        if jacobian is not None:
            wrong = [check.contradicts(index, jacobian[index]) for index in indices]
            if not any(wrong):
                return simulator.using(method)

    differences = Differences(response=check.response, rtol=methods[0].rtol)
    if has_sensitivities:
        # Differences of the whole function also see a θ that reaches `rhs` by a closure.
        step = max(call.adapter.step_at(call.theta, together=False) for call in calls)
        notes = [note for note in simulator.diagnostics if note.code != _FAILED_SENSITIVITIES.code]
        return simulator.using(replace(differences, step=step), [*notes, _FAILED_SENSITIVITIES])
    if missing := checks.missing_derivatives(site):
        message = (
            f"torch has no derivative for {', '.join(missing)}, so the Jacobian comes from finite "
            "differences."
        )
        note = Diagnostic.note("no_derivative", message)
        return simulator.using(differences, [*simulator.diagnostics, note])
    if has_jac and any(wrong):
        raise _wrong_jac(simulator, site, wrong)
    # Adjoint solvers and custom functions may be right in a plain backward pass, and only there.
    tolerance = checks.TOLERANCE if stage == "training" else _CUT_GRAPH_ERROR
    try:
        wrong = [check.contradicts_gradient(index, tolerance) for index in indices]
    except AUTOGRAD_ERRORS as error:
        message = (
            "The Jacobian comes from finite differences, since torch could not differentiate the "
            f"simulator: {error}"
        )
        note = Diagnostic.note("no_derivative", message)
        return simulator.using(differences, [*simulator.diagnostics, note])
    _refuse_cut_graph(site, wrong)
    if stage == "training":
        return simulator.using(replace(methods[0], mode="adjoint", response=check.response))
    return simulator.using(differences)


def _opaque(
    site: Site, calls: Sequence[NumericalCall], recorded: tuple[Tensor, Tensor] | None
) -> Differences:
    """For a function that calls an adapter without a Jacobian."""
    _check_reach(site, *(recorded or site.record()))
    together = False
    if any(call.adapter.shares_error for call in calls):
        with suppress(*AUTOGRAD_ERRORS, ValueError):
            Differences(together=True).linearise(site)
            together = True
    step = max(call.adapter.step_at(call.theta, together=together) for call in calls)
    return Differences(step=step, together=together)


def _measured(method: Differences, site: Site) -> Differences:
    """With steps that suit `site`. Those that it has stay if they do, and so does its Jacobian."""
    if method.together:
        return method
    earlier = method.response
    likely = earlier
    if earlier is None:
        trial_steps = relative_steps(site.centre, site.box, _TRIAL_STEP).tolist()
        jacobian = np.stack([site.slope(index, step) for index, step in enumerate(trial_steps)])
        likely = checks.confirm(site, jacobian) if jacobian.any((1, 2)).all() else None
    response = None
    if likely is not None and site.is_rounding(likely.noise):
        response = smooth_response(site, replace(method, response=likely).steps(site))
    response = response or measure_response(site, earlier)
    if likely is not None and response.suits(likely.steps):
        response = replace(response, steps=likely.steps)
    return replace(method, response=response)


def _check_reach(site: Site, value: Tensor, leaf: Tensor) -> None:
    """Refuse a function that depends on a parameter which the graph of `value` leaves out.

    A backward pass of NaN marks all that it reaches, and cannot cancel. No adapter is run.
    """
    for call in numerical_calls(value):
        call.skip_differences()
    try:
        with torch.autograd.set_detect_anomaly(False):
            unreached = checks.gradient(value, leaf, np.full(value.shape, np.nan)) == 0
    except AUTOGRAD_ERRORS:
        return  # then no gradient is used, and differences need no graph
    if unreached.any():
        check = DifferenceCheck(site)
        zero = np.zeros(value.shape)
        _refuse_cut_graph(
            site, [cut and check.contradicts(index, zero) for index, cut in enumerate(unreached)]
        )


def _refuse_cut_graph(site: Site, wrong: Sequence[bool]) -> None:
    if any(wrong):
        raise ValueError(
            f"The simulator breaks the autograd graph for {site.box.names_where(wrong)}: its "
            f"gradient disagrees with finite differences at {site.box.describe(site.centre)}. "
            + GRAPH_ADVICE
        )


def _wrong_jac(simulator: Simulator, site: Site, wrong: Sequence[bool]) -> ValueError:
    message = (
        f"jac disagrees with finite differences of fn for {site.box.names_where(wrong)}, at "
        f"{site.box.describe(site.centre)}. Its last axis must hold the derivatives of fn in each "
        "of fn's parameters, in order. Correct jac, or leave it out."
    )
    if not isinstance(simulator.function, NumPySimulator):
        message += f" If jac is right, the function that wraps it cuts the graph. {GRAPH_ADVICE}"
    return ValueError(message)
