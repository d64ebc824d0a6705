"""Fits that are kept on disk, so that a blend and its members never train the same model twice."""

import io
from dataclasses import replace
from pathlib import Path

import torch

from hiar.errors import HiarError
from hiar.files import replacing
from hiar.inference.checkpoint import read_checkpoint
from hiar.training.members import TrainedMember


def save_member(path: Path, key: str, member: TrainedMember, size_bytes: float) -> None:
    """`key` is a digest of everything that the fit depends on, and `size_bytes` its checkpoint's size."""
    contents = {
        "hiar": dict(member.entry),
        "key": key,
        "held_out_scores": member.stored_scores(),
        "fit_s": member.fit_s,
        "warnings": list(member.warnings),
        "size_bytes": size_bytes,
    }
    torch.save(contents, buffer := io.BytesIO())
    with replacing(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def load_member(path: Path, key: str) -> tuple[TrainedMember, float] | None:
    """What `save_member` was given. None if the file is absent, damaged or of other data: fit it again."""
    try:
        contents = read_checkpoint(path, expect_finished=False)
    except HiarError:
        return None
    if contents.get("key") != key:
        return None
    member = TrainedMember.from_stored(contents["hiar"], contents["held_out_scores"], contents["fit_s"])
    return replace(member, warnings=contents["warnings"]), contents["size_bytes"]
