"""Refusing a Gaussian process that would hand its `SimulatorMean` the wrong units.

BoTorch's `SingleTaskGP` standardises y unless it is asked not to, and θ is then wrong without any
error. So the mean must look at the GP that owns it, but torch does not tell a module its owner.

A walk of the module tree does: `named_modules(memo)` gives each module the set of those that were
visited before it, its ancestors among them. `parameters()` is such a walk, so one comes before any
training. None comes between building a GP and its `posterior`. For that case a registration hook,
torch's public way to see a module being assigned, starts a walk. The hook holds no state, changes
no module, and is installed only while a mean exists outside a `KOModel`.
"""

import traceback
import weakref
from collections.abc import Iterable

import torch
from gpytorch.models import GP
from torch.nn import Module
from torch.nn.modules.module import register_module_module_registration_hook

TRANSFORMS = ("input_transform", "outcome_transform")

_MEMBERWISE_FIT = "_fit_gpytorch_mll_scipy_independent"  # a function in botorch.optim.fit


class Owners:
    """The GPs in the last module tree in which a mean was seen, held weakly.

    Only the last tree counts, so that a mean can go on from a GP that was refused to a sound one.
    """

    def __init__(self) -> None:
        self._candidates: list[weakref.ref[GP]] = []
        self._hook: _Hook | None = _shared_hook()

    def release_hook(self) -> None:
        """For a mean whose owner refuses transforms itself."""
        self._hook = None

    def note(self, visited: Iterable[Module]) -> None:
        """Take in the modules that a walk met on its way to the mean."""
        candidates = [weakref.ref(module) for module in visited if isinstance(module, GP)]
        if candidates:
            self._candidates = candidates

    def check(self, mean: Module, outputs: int) -> None:
        """Refuse an owner of `mean` that has a transform or more `outputs` than it."""
        for reference in self._candidates:
            gp = reference()
            if gp is None:
                continue
            objection = _objection(gp, outputs)
            if objection and _contains(gp, mean):
                raise ValueError(objection)

    def check_batch(self, mean: Module, batch_shape: torch.Size) -> None:
        """Refuse to let BoTorch fit the members of a batch apart, while they share a θ.

        It would fail in a reshape before it calls the mean. Other optimisers can fit a shared θ,
        and only the call stack tells which one is asking for the parameters.
        """
        for reference in self._candidates:
            gp = reference()
            needed = getattr(gp, "_aug_batch_shape", batch_shape)
            if gp is None or needed == batch_shape or not _contains(gp, mean):
                continue
            callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
            if _MEMBERWISE_FIT in callers:
                raise ValueError(
                    _objection(gp, outputs=1)
                    or "BoTorch fits each member of this batch on its own, so each needs its own "
                    f"theta. Give SimulatorMean batch_shape={tuple(needed)}, or use KOModel."
                )


def _objection(gp: GP, outputs: int) -> str | None:
    # Only BoTorch's models have these attributes.
    if getattr(gp, "_num_outputs", 1) > outputs:
        return "SimulatorMean is the mean of one output; for several, use KOModel or calibrate."
    for name in TRANSFORMS:
        if getattr(gp, name, None) is not None:
            return (
                f"{type(gp).__name__} has an {name}, so the simulator would not see physical "
                f"units. Pass {name}=None, or use KOModel."
            )
    return None


def _contains(parent: Module, module: Module) -> bool:
    # Not by `parent.modules()`, since that walk would itself be noted.
    return any(child is module or _contains(child, module) for child in parent.children())


class _Hook:
    """Keeps `_walk_new_child` installed for as long as anything refers to this object."""

    def __init__(self) -> None:
        handle = register_module_module_registration_hook(_walk_new_child)
        weakref.finalize(self, handle.remove)


_INSTALLED: weakref.WeakSet[_Hook] = weakref.WeakSet()


def _shared_hook() -> _Hook:
    hook = next(iter(_INSTALLED), None) or _Hook()
    _INSTALLED.add(hook)
    return hook


def _walk_new_child(parent: Module, name: str, child: Module | None) -> None:
    """Show a GP to the modules that it is being given. Only a `SimulatorMean` takes notice."""
    if isinstance(parent, GP) and child is not None:
        list(child.named_modules(memo={parent}))
