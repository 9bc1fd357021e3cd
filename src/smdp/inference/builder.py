"""Making the nets of a model's parts, for a new model and for a stored one alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import nn

from smdp.method.physics import Physics
from smdp.nets.scaled import ScaledNet
from smdp.problem.layout import Layout
from smdp.problem.operator import ObservationOperator
from smdp.support.errors import SmdpError
from smdp.support.specs import LIVE, Spec, accepts, build, describe

# (in_channels, out_channels) → a module of (x, t)
NetMaker = Callable[..., nn.Module]

AUTO: Any = "auto"  # stands for a value of any type that is to be chosen from the data


@dataclass(frozen=True)
class Builder:
    """What a part is built for.

    Attributes:
        physics: None while the stand-in for a missing solver is being made.
        context_channels: how many channels of the context the nets see. None is all.
        log_channels: the channels that the nets also see on a log-like scale.
        main_net: the user's own main net, which a stored spec cannot always rebuild.
        choose: for a new model, from the job of a net on AUTO to its maker.
        cases, clouds: for a new model, the number of training cases and whether they have gaps.
    """

    operator: ObservationOperator
    physics: Physics | None
    context_channels: int | None = None
    log_channels: Sequence[int] = ()
    trust_code: bool = True
    main_net: NetMaker | nn.Module | None = None
    choose: Callable[[str], NetMaker] | None = None
    cases: int = 0
    clouds: bool = False

    @property
    def layout(self) -> Layout:
        return self.operator.layout

    @property
    def state_channels(self) -> int:
        """Those that one state takes up in a net's input."""
        return self.layout.channels + len(self.log_channels)

    @property
    def seen_context(self) -> int:
        offered = self.layout.context_channels
        return min(offered, self.context_channels or offered)

    def sized(self, net: Any, job: str, inputs: int, outputs: int, time: bool) -> Spec:
        """The spec of a net that is given as AUTO, as a maker or as a spec."""
        if isinstance(net, dict) and ("in_channels" in net or self.choose is None):
            return net
        if net == AUTO:
            assert self.choose is not None, "A stored model has no net on auto."
            net = self.choose(job)
        spec = net if isinstance(net, dict) else describe(net)
        spec = spec | {"in_channels": inputs, "out_channels": outputs}
        if not time and LIVE not in spec and accepts(spec, "time"):
            spec["time"] = False
        return spec

    def net(
        self,
        net: Any,
        job: str,
        inputs: int,
        outputs: int,
        time: bool = False,
        main: bool = False,
        time_unit: float = 1.0,
    ) -> tuple[Spec, ScaledNet]:
        """The net's spec, which its part stores, and the net.

        Args:
            job: what `choose` sizes it for: "score", "analysis", "second_stage" or "sampler".
            inputs: its channels beside those of the context.
            main: whether it is the net for which `fit(net=)` and `load(net=)` stand.
        """
        spec = self.sized(net, job, inputs + self.seen_context, outputs, time)
        own = self.main_net if main else None
        if own is None and LIVE in spec and callable(net):
            own = net
        module = self._stored(spec) if own is None else _own(own, spec)
        scaled = ScaledNet(
            module, self.layout.channels, time_unit, self.context_channels, self.log_channels
        )
        return spec, scaled

    def _stored(self, spec: Spec) -> nn.Module:
        require_rebuildable(spec, "net")
        return build(spec, nn.Module, trust_code=self.trust_code)


def require_rebuildable(spec: Spec, argument: str) -> None:
    if LIVE in spec:
        raise SmdpError(
            f"It cannot rebuild {spec['_target_']}. Hand it over, as in smdp.load(..., "
            f"{argument}=), with what smdp.fit got."
        )


def require_maker(net: Any) -> None:
    if isinstance(net, nn.Module):
        raise SmdpError(
            "net= takes a function of (in_channels, out_channels) that makes the module, since "
            "smdp chooses those. Pass the class, or a lambda."
        )


def _own(net: NetMaker | nn.Module, spec: Spec) -> nn.Module:
    if isinstance(net, nn.Module):
        return net
    untimed = {"time": False} if spec.get("time") is False and LIVE not in spec else {}
    return net(spec["in_channels"], spec["out_channels"], **untimed)
