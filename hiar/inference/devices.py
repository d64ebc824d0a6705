"""Running a model on another device than the CPU."""

from typing import TYPE_CHECKING, TypeAlias

from hiar.data.runner import Runner
from hiar.errors import HiarError
from hiar.inference.members import members_of, with_members

if TYPE_CHECKING:
    import torch

Device: TypeAlias = "str | torch.device"


def available_device(name: Device) -> "torch.device":
    """The device of that name, such as `cpu`, `cuda`, `cuda:1` or `mps`, if this computer has it."""
    import torch

    gpus = [f"cuda:{number}" for number in range(torch.cuda.device_count())]
    present = ["cpu", *gpus, *["mps:0"] * torch.backends.mps.is_available()]
    if str(name) not in present and f"{name}:0" not in present:
        remedy = "" if present[1:] else " A GPU needs its driver, and a build of torch that supports it."
        raise HiarError(
            f"This computer has no device {str(name)!r}. Choose from: {', '.join(present)}.{remedy}"
        )
    return torch.device(name)


def on_device(runner: Runner, name: Device) -> Runner:
    """The model on a device, which is a copy if it must move. A blend's classical members stay on the CPU."""
    movable = {key: member for key, member in members_of(runner).items() if hasattr(member, "to")}
    if not movable and str(name) == "cpu":
        return runner
    device = available_device(name)
    if not movable:
        raise HiarError(
            f"This model is an export or a classical one, and hiar runs it on the CPU only. Leave out the "
            f"device {str(name)!r}, or give a network's checkpoint."
        )
    return with_members(runner, {key: member.to(device) for key, member in movable.items()})
