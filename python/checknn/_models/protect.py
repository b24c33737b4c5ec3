"""What acts on a whole model."""

import functools
from typing import Any, get_args

import torch
from torch import nn
from torch.optim import Optimizer

from .. import _C
from .._C import Code, Monitor, Report
from .._calls import Call, CatchUp, bind_call
from .._errors import unwrap
from .._guard import CheckedLayer, Guard, Level, find_guard, guard_of, require_optional
from .._layers import packed
from .._layers.convert import convert, has_fused_path, is_for_products, revert
from .._layers.parameters import holders, parameters_of, require_module
from .._training.distributed import raise_what_is_due
from .._training.optimizer import innermost, unwatch, watch
from .settings import Folder, Policy, configure


def protect(
    model: nn.Module,
    optimizer: Optimizer | None = None,
    *,
    on_mismatch: Policy = "raise",
    code: Code | None = None,
    level: Level = "operators",
    every: int = 1,
    audit: float = 0.01,
    strict: bool = False,
    evidence: Folder | None = None,
    evidence_limit: int = 1 << 30,
) -> Monitor:
    """Checks the model's forward and backward passes from now on, and guards its tensors.

    Layers that have a checked twin are converted in place. Every ``Parameter``, hook and tie stays
    as it is. Calling it again returns the same monitor, and applies all the settings, defaults too.

    Args:
        model: Any module.
        optimizer: If given, its steps are checked too.
        on_mismatch: What to do about a fault.
        code: The code for every layer. By default each keeps its own.
        level: ``"operators"`` checks every operator. ``"layers"`` checks only converted layers.
        every: Check only one call or step in this many. Stored weights stay guarded.
        audit: The share of time for comparing results with float64. Zero turns that off.
        strict: Whether a doubt is treated as a fault.
        evidence: A folder in which each fault leaves a file, for ``checknn replay``.
        evidence_limit: The most bytes of evidence in that folder.

    Returns:
        The monitor that all the model's layers now share.
    """
    require_module(model)
    require_optional("code", code, Code)
    if level not in get_args(Level):
        raise ValueError(f'checknn: level must be "operators" or "layers", but got {level!r}')
    optimizer = innermost(optimizer)
    if optimizer is not None and not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"checknn: optimizer must be a torch.optim.Optimizer, not {type(optimizer).__name__}. "
            "Give on_mismatch and code by keyword."
        )

    # A wrapper takes over the monitor of the model inside it, and any others' subscribers.
    heads = [g for g in map(find_guard, model.modules()) if g is not None and g.heads_model]
    monitor, *others = dict.fromkeys(g.native.monitor for g in heads) or [Monitor()]
    configure(
        monitor,
        on_mismatch=on_mismatch,
        every=every,
        audit=audit,
        strict=strict,
        evidence=evidence,
        evidence_limit=evidence_limit,
    )
    for other in others:
        monitor.subscribe(other._announce)

    guard_of(model).heads_model = True
    for module in list(model.modules()):
        convert(module)
    is_scripted = isinstance(model, torch.jit.ScriptModule)
    for name, module in model.named_modules():
        guard = _enlist(module, name, monitor, "operators" if is_scripted else level, id(model))
        guard.native.code = code or guard.native.code
    tensors = parameters_of(model)
    _C.track(tensors)
    _tell_graphs(model, has_tensors=bool(tensors))
    _C.check_all_collectives(guard_of(model).native)
    if optimizer is not None:
        watch(optimizer, model, monitor)
    return monitor


def _enlist(module: nn.Module, name: str, monitor: Monitor, level: Level, model_id: int) -> Guard:
    guard = guard_of(module)
    native = guard.native
    native.name, native.monitor, guard.model_id = name or native.name, monitor, model_id
    # Offloading gives a layer a `forward` of its own, and a script calls no Python at all.
    is_scripted = isinstance(module, torch.jit.ScriptModule)
    is_bypassed = is_scripted or (isinstance(module, CheckedLayer) and "forward" in vars(module))
    guard.join(level, checks_operators=level == "operators" or is_bypassed)
    guard.opens_scope |= has_fused_path(module)
    native.is_for_products = is_for_products(module)
    native.claims_weights = native.is_for_products or is_scripted
    if is_scripted:
        guard.call = functools.partial(_call_script, bind_call(native))
    return guard


def _tell_graphs(model: nn.Module, has_tensors: bool) -> None:
    """A compiled graph finds its model by the tensors that it reads, if the model has any."""
    for guard in filter(None, map(find_guard, model.modules())):
        guard.native.set_head(guard_of(model).native)
        guard.compiles_plainly = has_tensors


def _call_script(call: Call, /, *args: Any, **kwargs: Any) -> Any:
    try:
        return call(*args, **kwargs)
    except RuntimeError as error:
        unwrap(error)
        raise


def _catch_up(module: nn.Module) -> None:
    """Takes in the modules and tensors that have been added to a module, or replaced."""
    head = find_guard(module)
    if head is None:
        return
    if head.level is not None:
        if head.heads_model and head.model_id is None:  # It has been unpickled.
            for guard in filter(None, map(find_guard, module.modules())):
                guard.model_id = id(module)
        for part in [part for part in module.modules() if find_guard(part) is None]:
            convert(part)
        prefix = "" if head.model_id == id(module) else head.native.name
        for name, part in module.named_modules(prefix=prefix):
            if guard_of(part).level is None:
                _enlist(part, name, head.native.monitor, head.level, head.model_id or id(module))
    tensors = parameters_of(module)
    _C.track(tensors)
    if head.model_id == id(module):
        _tell_graphs(module, has_tensors=bool(tensors))


CatchUp.action = _catch_up


def unprotect(model: nn.Module) -> None:
    """Gives back the plain classes, with nothing of checknn's attached, and frees any optimizer.

    ``MatMul``, ``Duplicated`` and your own subclasses of checked layers have no plain class, and
    stay as checked layers outside of a protected model are.
    """
    require_module(model)
    unwatch(model)
    for module in list(model.modules()):
        revert(module)
        if (guard := vars(module).pop("_checknn", None)) is not None:
            guard.native.forget()
            guard.native.set_head(None)
            if isinstance(module, CheckedLayer):
                vars(module)["_checknn"] = Guard(type(module).__name__, guard.native.code)


def refresh(model: nn.Module) -> None:
    """Accepts the parameters and buffers as they are. Call it after an edit through NumPy."""
    _C.refresh(parameters_of(model))


def seal(model: nn.Module) -> None:
    """Makes any change to a parameter a fault, until :func:`refresh` or :func:`unseal`."""
    _C.seal(parameters_of(model))


def unseal(model: nn.Module) -> None:
    """Accepts announced edits of the parameters again."""
    _C.unseal(parameters_of(model))


def synchronize() -> None:
    """Waits for the verdicts on devices' work and on collectives, and acts on them by each policy.

    In a distributed job it also raises any fault that is waiting for the next step.
    """
    _C.synchronize()
    raise_what_is_due()


def scrub(model: nn.Module, budget: int | None = None) -> list[Report]:
    """Verifies every bit of every parameter and buffer, and acts by each layer's policy.

    Args:
        model: Any module. A parameter that has no checksums yet gets them now.
        budget: Read only about this many bytes, and go on from there at the next call.

    Returns:
        The faults that were found.
    """
    if budget is not None and not isinstance(budget, int):
        raise TypeError(f"checknn: scrub's budget is a whole number of bytes, but got {budget!r}")
    _C.synchronize()
    reports = _C.scrub(parameters_of(model), budget)
    return reports + packed.scrub(list(holders(model)), is_partial=budget is not None)
