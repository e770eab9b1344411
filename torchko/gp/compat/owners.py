"""Refusing a Gaussian process that would hand its `SimulatorMean` the wrong units.

BoTorch's `SingleTaskGP` standardises y unless it is asked not to, and θ is then wrong without any
error. So the mean must look at the GP that owns it, but torch does not tell a module its owner.

A walk of the module tree does: `named_modules(memo)` gives each module the set of those that were
visited before it, its ancestors among them. `parameters()` is such a walk, so one comes before any
training. None comes between building a GP and its `posterior`. For that case a registration hook,
torch's public way to see a module being assigned, starts a walk. The hook holds no state, changes
no module, and is installed only while a mean exists outside a `KOModel`.
"""

import weakref
from collections.abc import Iterable

import torch
from gpytorch.models import GP
from torch.nn import Module
from torch.nn.modules.module import register_module_module_registration_hook

from torchko._utils.diagnostics import Diagnostic

TRANSFORMS = ("input_transform", "outcome_transform")


class Owners:
    """The GPs in the last module tree in which a mean was seen, held weakly.

    Only the last tree counts, so that a mean can go on from a GP that was refused to a sound one.
    """

    def __init__(self) -> None:
        self._candidates: list[weakref.ref[GP]] = []
        self._hook: _Hook | None = _shared_hook()
        self._has_warned = False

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

    def shared_theta(self, mean: Module, batch_shape: torch.Size) -> list[Diagnostic]:
        """A warning, once, if the members of a batch that is being trained share a θ.

        A loop can fit that. BoTorch's optimiser fails in a reshape, before it calls the mean.

        Raises:
            ValueError: If those members are outputs.
        """
        if self._hook is None:
            return []
        for reference in self._candidates:
            gp = reference()
            needed = getattr(gp, "_aug_batch_shape", batch_shape)
            if gp is None or not gp.training or needed.numel() == 1 or needed == batch_shape:
                continue
            self.check(mean, outputs=1)
            # The hook shows a mean its one GP just before that holds it.
            is_owner = len(self._candidates) == 1 or _contains(gp, mean)
            if self._has_warned or not is_owner or _objection(gp, outputs=1):
                continue
            self._has_warned = True
            message = (
                "The members of this batch share one theta, which fit_gpytorch_mll cannot fit. "
                f"To give each its own, pass SimulatorMean batch_shape={tuple(needed)}, or use "
                "KOModel."
            )
            return [Diagnostic.warning("shared_theta", message)]
        return []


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
