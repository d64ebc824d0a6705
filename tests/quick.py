"""Settings that make each shipped config quick to train."""

from hiar.training.building import model_section

QUICK = {
    **{name: {"steps": 60} for name in ("hierarchical", "live", "tiny")},
    "mstcn": {"steps": 40, "layers": 3, "width": 32},
    "boosted_trees": {"rounds": 8, "max_examples": 250},
    "minirocket": {"max_examples": 250, "dilations": 2},
}
QUICK["best"] = {
    "members": {name: {"model": QUICK[name]} for name in model_section("best", {})["init_args"]["members"]}
}
