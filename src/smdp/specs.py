"""Building objects from plain specs, `{"_target_": "module.Class", **arguments}`.

Model files hold such specs, so an untrusted one may name smdp's own classes and nothing else.
"""

import functools
import inspect
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from torch import nn

from smdp.errors import SmdpError

Spec = dict[str, Any]
T = TypeVar("T")

_OWN_PACKAGES = ("smdp.physics.", "smdp.nets.", "smdp.data.", "smdp.metrics.")


def build(spec: Spec, base: Callable[..., T], *, trust_code: bool = True, **extra: Any) -> T:
    """An instance of the subclass of `base` that `spec` names. Arguments may be specs too."""
    if not trust_code:
        refuse_foreign_code(spec)
    target = locate(spec["_target_"])
    if not (inspect.isclass(target) and issubclass(target, cast(type, base))):
        raise SmdpError(f"{spec['_target_']!r} is not a subclass of smdp's {base.__name__}.")
    return _call(spec, trust_code, extra)


def refuse_foreign_code(spec: Spec) -> None:
    """Raise, before anything is imported, if `spec` names code from outside smdp."""
    for name in targets(spec):
        own = isinstance(name, str) and name.startswith(_OWN_PACKAGES) and ":" not in name
        # An smdp module's own imports are reachable through it, so look at what the name yields.
        if own and inspect.isclass(target := locate(name)):
            own = f"{target.__module__}.".startswith(_OWN_PACKAGES)
        else:
            own = False
        if not own:
            raise SmdpError(
                f"It names code from outside smdp, {name!r}. If you trust its author, pass "
                "trust_code=True."
            )


def locate(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise SmdpError(
            f"Cannot import {name!r}: {error}. Check the spelling, and that its module is in the "
            "current folder or on PYTHONPATH."
        ) from error


def accepts(spec: Spec, argument: str) -> bool:
    """Whether the class that `spec` names takes this keyword argument."""
    parameters = inspect.signature(locate(spec["_target_"])).parameters
    return argument in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def targets(value: Any) -> Iterator[Any]:
    """Every name in a spec, nested ones included."""
    if isinstance(value, dict):
        if "_target_" in value:
            yield value["_target_"]
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from targets(item)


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
        inspect.signature(target).bind(**arguments)
    except TypeError as error:
        raise SmdpError(f"Cannot build {spec['_target_']}: {error}.") from error
    return target(**arguments)


def _argument(value: Any, trust_code: bool) -> Any:
    if not (isinstance(value, dict) and "_target_" in value):
        return value
    return _call(value, True, {}) if trust_code else build(value, nn.Module, trust_code=False)
