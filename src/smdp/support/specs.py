"""Objects as plain specs, `{"_target_": "module.Class", **arguments}`, and back.

Model files hold such specs, so an untrusted one may name smdp's own classes and nothing else.
"""

import functools
import inspect
import json
import pkgutil
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from smdp.support.errors import SmdpError
from smdp.support.moved import current_name

Spec = dict[str, Any]
T = TypeVar("T")

LIVE = "_live_"  # Marks the spec of an object that cannot be rebuilt, and has to be handed over.
FUNCTION = "step"  # The argument by which the spec of a Simulator names a function.
_FUNCTIONS = (FUNCTION, "function", "likelihood")  # The others are an observation's.
_OWN_PACKAGES = (
    "smdp.systems.",
    "smdp.method.",
    "smdp.inference.",
    "smdp.problem.",
    "smdp.nets.",
    "smdp.data.",
    "smdp.metrics.",
)


def build(spec: Spec, base: Callable[..., T], *, trust_code: bool = True, **extra: Any) -> T:
    """An instance of the subclass of `base` that `spec` names. Arguments may be specs too."""
    if not trust_code:
        refuse_foreign_code(spec)
    target = locate(spec["_target_"])
    if not (inspect.isclass(target) and issubclass(target, cast(type, base))):
        raise SmdpError(f"{spec['_target_']!r} is not a subclass of smdp's {base.__name__}.")
    built = _call(spec, trust_code, extra)
    if hasattr(built, "_made_by") and not extra:
        built._made_by = spec
    return built


def describe(thing: Any) -> Spec:
    """The spec of a Physics, or of a class or a partial that makes a net."""
    if isinstance(thing, functools.partial) and not thing.args:
        target, arguments = thing.func, thing.keywords
    elif isinstance(thing, nn.Module):
        target, arguments = type(thing), getattr(thing, "_made_by", {LIVE: True})
    else:
        target, arguments = thing, {}
    named = target if hasattr(target, "__qualname__") else type(target)
    name = f"{named.__module__}.{named.__qualname__}"
    try:
        spec = {"_target_": name} | json.loads(json.dumps(arguments))
    except (TypeError, ValueError):
        return {"_target_": name, LIVE: True}
    rebuilds = inspect.isclass(target) and "<" not in name and LIVE not in spec
    if rebuilds and isinstance(thing, nn.Module):
        rebuilds = _is_as_built(thing, spec)
    return spec if rebuilds else {"_target_": name, LIVE: True}


def _is_as_built(thing: nn.Module, spec: Spec) -> bool:
    """False if an attribute was set after construction, which a rebuilt object would lose."""

    def numbers(module: nn.Module) -> str:
        public = ((k, v) for k, v in vars(module).items() if k != "training" and k[0] != "_")
        return repr([(k, v) for k, v in public if not (isinstance(v, Tensor) or callable(v))])

    try:
        with torch.random.fork_rng(devices=[]):
            return numbers(build(spec, nn.Module)) == numbers(thing)
    except SmdpError:
        return False


def refuse_foreign_code(spec: Spec) -> None:
    """Raise, before anything is imported, if `spec` names code from outside smdp."""
    for name in targets(spec):
        own = isinstance(name, str) and current_name(name).startswith(_OWN_PACKAGES)
        # An smdp module's own imports are reachable through it, so look at what the name yields.
        own = own and ":" not in name and inspect.isclass(target := locate(name))
        if not (own and f"{target.__module__}.".startswith(_OWN_PACKAGES)):
            raise SmdpError(
                f"It names code from outside smdp, {name!r}. If you trust its author, pass "
                "trust_code=True. Or hand the object to smdp.load, as physics=, net= or "
                "observation=."
            )


def locate(name: str) -> Any:
    try:
        return pkgutil.resolve_name(current_name(name))
    except (ImportError, AttributeError, ValueError) as error:
        raise SmdpError(
            f"Cannot import {name!r}: {error}. Check the spelling, and that its module is in the "
            "current folder or on PYTHONPATH."
        ) from error


def name_of(function: Any) -> str | None:
    """The name by which `locate` finds `function`. A lambda or a closure has none."""
    module, name = getattr(function, "__module__", None), getattr(function, "__qualname__", "")
    found = getattr(sys.modules.get(module or ""), name, None)
    return f"{module}.{name}" if found is function else None


def accepts(spec: Spec, argument: str) -> bool:
    """Whether the class that `spec` names takes this keyword argument."""
    parameters = _signature(locate(spec["_target_"])).parameters
    return argument in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def targets(value: Any) -> Iterator[Any]:
    """Every name of a class or a function in a spec, nested ones included."""
    if isinstance(value, dict):
        if "_target_" in value:
            yield from (value[key] for key in _FUNCTIONS if isinstance(value.get(key), str))
            yield value["_target_"]
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from targets(item)


def renamed(value: Any, rename: Callable[[str], str] = current_name) -> Any:
    """A copy of `value` in which every name has gone through `rename`."""
    if isinstance(value, dict):
        return {k: rename(v) if k == "_target_" else renamed(v, rename) for k, v in value.items()}
    return [renamed(item, rename) for item in value] if isinstance(value, list) else value


def _signature(target: Any) -> inspect.Signature:
    # A class's own signature would be that of Physics.__new__, which takes anything.
    is_module = inspect.isclass(target) and issubclass(target, nn.Module)
    return inspect.signature(functools.partial(target.__init__, None) if is_module else target)


def _call(spec: Spec, trust_code: bool, extra: dict[str, Any]) -> Any:
    target = locate(spec["_target_"])
    arguments = {
        key: _argument(value, trust_code)
        for key, value in spec.items()
        if key not in ("_target_", "_partial_")
    } | extra
    if spec.get("_partial_"):
        return functools.partial(target, **arguments)
    try:
        _signature(target).bind(**arguments)
    except TypeError as error:
        raise SmdpError(f"Cannot build {spec['_target_']}: {error}.") from error
    return target(**arguments)


def _argument(value: Any, trust_code: bool) -> Any:
    if not (isinstance(value, dict) and "_target_" in value):
        return value
    return _call(value, True, {}) if trust_code else build(value, nn.Module, trust_code=False)
