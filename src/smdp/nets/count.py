"""Counts parameters as the paper does."""

from torch import nn


def count_parameters(net: nn.Module) -> int:
    """The number of weights in `net`, where a complex weight counts once.

    Complex weights are stored as pairs of reals. A module that has some lists their names in
    its attribute `complex_parameters`.
    """
    imaginary_parts = sum(
        module.get_parameter(name).numel() // 2
        for module in net.modules()
        for name in getattr(module, "complex_parameters", ())
    )
    return sum(parameter.numel() for parameter in net.parameters()) - imaginary_parts
