"""Building each part of a network: the stock one, or the user's own."""

import math
from collections.abc import Mapping
from typing import Any

from torch import nn

from hiar.data.spec import Spec
from hiar.nn import own_parts
from hiar.nn.architecture import Architecture
from hiar.nn.branches import HandcraftedBranch, SubspaceBranch
from hiar.nn.encoder import Encoder
from hiar.nn.heads import AtomicHead, CompositeHead
from hiar.nn.poolings import MeanPooling, OrderPooling
from hiar.nn.sensors import sensors_of

_OWN_ENCODER_REACH = 8  # the frames of context assumed for a user's encoder that states no `reach`


def pool_reach(spec: Spec, architecture: Architecture) -> int:
    """How many frames to each side the atomic head and the readouts pool."""
    return max(1, round(architecture.atomic_context_s / spec.hop_s), architecture.ahead_frames or 0)


def _like_stock(stock: type, own: Mapping[str, Any] | None, **arguments: Any) -> Any:
    """Build the stock part, or the user's subclass of it. Returns None if theirs is no such subclass."""
    if own is None:
        return stock(**arguments)
    return own_parts.build(own, **arguments) if issubclass(own_parts.class_of(own), stock) else None


def build_encoder(spec: Spec, architecture: Architecture) -> Any:
    sensors, own = sensors_of(spec), architecture.parts.get("encoder")
    names = ("scales_s", "codewords", "upright", "hard", "texture")
    settings = {name: getattr(architecture, name) for name in names}
    settings["causal"] = architecture.ahead_frames is not None
    if encoder := _like_stock(Encoder, own, sensors=sensors, hop_s=spec.hop_s, **settings):
        return encoder
    assert own is not None
    channels = {s.name: s.channels for s in sensors}
    hop_samples = {s.name: s.frame_samples(spec.hop_s) for s in sensors}
    part = own_parts.build(own, channels=channels, hop_samples=hop_samples)
    return own_parts.OwnEncoder(part, sensors, spec.hop_s, _OWN_ENCODER_REACH)


def build_atomic_head(spec: Spec, architecture: Architecture, inputs: int, outputs: int) -> Any:
    own, reach = architecture.parts.get("atomic_head"), pool_reach(spec, architecture)
    settings = {"width": architecture.width, "pool_reach": reach, "dropout": architecture.dropout}
    ahead = architecture.ahead_frames  # the composite head reads this head, so it looks no further itself
    if head := _like_stock(AtomicHead, own, inputs=inputs, outputs=outputs, ahead=ahead, **settings):
        nn.init.constant_(head.out.bias, -math.log(outputs))  # most scores should start near 0
        return head
    assert own is not None
    return own_parts.OwnAtomicHead(
        own_parts.build(own, inputs=inputs, outputs=outputs), inputs, outputs, reach
    )


def build_composite_head(
    spec: Spec, architecture: Architecture, units: int, hidden: int, outputs: int
) -> Any:
    own, width = architecture.parts.get("composite_head"), architecture.width * 3 // 4
    reach = max(2, round(architecture.composite_context_s / spec.hop_s))
    if own is not None and not issubclass(own_parts.class_of(own), CompositeHead):
        part = own_parts.build(own, inputs=units + hidden, outputs=outputs)
        return own_parts.OwnCompositeHead(part, units, hidden, outputs, reach)
    branches = [(HandcraftedBranch, architecture.handcrafted), (SubspaceBranch, architecture.subspace)]
    causal = architecture.ahead_frames is not None
    return _like_stock(
        CompositeHead,
        own,
        units=units,
        outputs=outputs,
        width=width,
        hidden=hidden,
        pooling=_build_pooling(architecture, width, reach),
        branches=[branch(units, width, reach // 2, causal=causal) for branch, wanted in branches if wanted],
        dropout=architecture.dropout,
    )


def _build_pooling(architecture: Architecture, width: int, reach: int) -> nn.Module:
    if own := architecture.parts.get("pooling"):
        return own_parts.AlongTime(own_parts.build(own, width=width, reach=reach), width, width, reach)
    ahead = None if architecture.ahead_frames is None else 0
    if architecture.pooling == "mean":
        return MeanPooling(width, reach // 2, ahead)
    return OrderPooling(width, reach, architecture.dropout, ahead)
