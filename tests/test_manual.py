"""The manual keeps up with the code."""

import re

import pytest
from msgspec import inspect

from fusion_node.config.schema import Config
from fusion_node.diagnosis.problems import MENDS
from fusion_node.fusion.counters import REASONS, new_counters
from sim.scenario import Scenario
from tests.support.scenes import ROOT


def text_of(page):
    return (ROOT / "docs" / f"{page}.md").read_text()


def words_of(page):
    return set(re.findall(r"\w+", text_of(page)))


def keys_in(kind):
    for inner in (*getattr(kind, "types", ()), *filter(None, [getattr(kind, "item_type", None)])):
        yield from keys_in(inner)
    for field in getattr(kind, "fields", ()):
        yield field.name
        yield from keys_in(field.type)


@pytest.mark.parametrize(("struct", "page"), [(Config, "configuration"), (Scenario, "simulator")])
def test_the_manual_has_every_key(struct, page):
    assert set(keys_in(inspect.type_info(struct))) - words_of(page) == set()


def test_the_manual_has_every_counter_and_problem():
    by_reason = {f"{total}_{reason}" for total, reasons in REASONS.items() for reason in reasons}
    names = (set(new_counters()) - by_reason).union(*REASONS.values())
    assert names - words_of("messages") == set()
    assert set(MENDS) - words_of("operations") == set()


def test_the_manuals_call_of_locate_finds_its_target():
    names = {}
    exec(re.findall(r"```python\n(.*?)```", text_of("clients"), re.DOTALL)[-1], names)
    assert names["fix"].position_m == pytest.approx((19_000, 1200, 800), abs=30)


def test_the_manuals_call_of_locate_emitter_finds_its_target():
    names = {}
    exec(re.findall(r"```python\n(.*?)```", text_of("emitters"), re.DOTALL)[-1], names)
    assert names["fix"].position_m[:2] == pytest.approx((60, 70), abs=0.5)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert heading in {re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles}


def test_the_manuals_use_of_fusion_finds_its_target():
    names = {}
    exec(re.findall(r"```python\n(.*?)```", text_of("python"), re.DOTALL)[-1], names)
    assert names["messages"].estimates[0].position_m == pytest.approx((19_000, 1200, 800), abs=30)
