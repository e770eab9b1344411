"""Using a user's torch module without changing it."""

import copy
import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torchko._utils.threads import sharing

Module = TypeVar("Module", bound=torch.nn.Module)


def named_tensors(module: torch.nn.Module) -> dict[str, Tensor]:
    return dict(itertools.chain(module.named_parameters(), module.named_buffers()))


def _attributes(module: torch.nn.Module) -> list[Tensor]:
    """The tensors that are neither parameters nor buffers."""
    values = (value for part in module.modules() for value in vars(part).values())
    return [value for value in values if isinstance(value, Tensor)]


def copy_of(module: Module) -> Module:
    """A deep copy, also of a module that has kept a result with its graph."""
    # The copy may later enter a gradient, and TorchScript would record the copying as a graph.
    with torch.inference_mode(False), torch.no_grad():
        kept = [one for one in (*module.buffers(), *_attributes(module)) if not one.is_leaf]
        copied = copy.deepcopy(module, {id(one): one.detach().clone() for one in kept})
    # A `__deepcopy__` may share a part, as GPyTorch's sparse kernel does its likelihood.
    originals = set(module.modules())
    for part in [part for part in copied.modules() if part not in originals]:
        for name, child in part.named_children():
            if child in originals:
                setattr(part, name, copy_of(child))
    return copied


def sharing_tensors(module: Module) -> Module:
    """A copy of all but the tensors, which cannot be copied inside a transform such as `grad`."""
    held = (*named_tensors(module).values(), *_attributes(module))
    with torch.inference_mode(False):
        return copy.deepcopy(module, {id(one): one for one in held})


def frozen_copy(module: Module) -> Module:
    copied = copy_of(module)
    for parameter in copied.parameters():
        parameter.requires_grad_(False)  # a TorchScript module has no such method of its own
    return copied


def module_on(module: Module, device: torch.device) -> Module:
    """`module` if all its tensors are on `device`, and else a copy that is."""
    if all(one.device == device for one in named_tensors(module).values()):
        return module
    with torch.inference_mode(False):
        return copy_of(module).to(device)


def module_in(module: Module, dtype: torch.dtype) -> Module:
    """`module` if all its real tensors are of `dtype`, and else a frozen copy in which they are."""
    tensors = named_tensors(module).values()
    if all(one.dtype == dtype for one in tensors if one.is_floating_point()):
        return module
    with torch.inference_mode(False):
        copied = frozen_copy(module)
        return copied.double() if dtype == torch.float64 else copied.float()


def evaluating(module: torch.nn.Module) -> AbstractContextManager[None]:
    """Within this, dropout is off and a batch norm neither uses nor keeps the batch's moments."""
    return sharing(id(module), partial(_in_eval_mode, module))


@contextmanager
def _in_eval_mode(module: torch.nn.Module) -> Iterator[None]:
    parts = [part for part in module.modules() if part.training]
    for part in parts:
        part.training = False  # `train` could do more, such as dropping a cache
    try:
        yield
    finally:
        for part in parts:
            part.training = True
