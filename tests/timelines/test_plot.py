from dataclasses import replace

import pytest

from hiar.timelines.plot import colours, legend_shape
from tests.inference import toys


def spec_with(atomic, composite):
    classes = {"atomic": atomic, "composite": composite}
    return replace(toys.SPEC, classes={x: tuple(f"{x}{i}" for i in range(n)) for x, n in classes.items()})


@pytest.mark.parametrize(("atomic", "composite"), [(8, 5), (3, 13), (60, 7)])
def test_every_class_of_both_levels_has_a_colour_of_its_own(atomic, composite):
    spec = spec_with(atomic, composite)
    assert len({x for level in spec.classes for x in colours(spec, level).values()}) == atomic + composite


@pytest.mark.parametrize(
    ("names", "shape"), [([], (1, 1)), (["walk"] * 8, (1, 8)), (["unload dishes"] * 8, (2, 4))]
)
def test_a_legend_fills_its_rows_evenly(names, shape):
    assert legend_shape(names) == shape
