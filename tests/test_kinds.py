"""Few lines ask what kind of network they serve. The others ask a link or a dwell, or use a table."""

import re

from tests.support.scenes import ROOT

PACKAGE = ROOT / "fusion_node"
# The kinds are defined in the first, and the others hold algorithms that belong to one kind.
EXEMPT = ("config/", "fusion/joins/", "fusion/searches/")
TESTS_THE_KIND = re.compile(
    r"""network\.is_(tdoa|passive|radar|one_radar|scattered)\b
    | \.kind(\.name)?\ (==|!=|in|not\ in)\s
    | isinstance\(.*\b(Emission|Frame|Arrivals)\b
    | \.loose\b(?!:$)  # but for a loop over those links
    | (==|!=)\ NO_TRANSMITTER
    | \b(any|all)\([\w.]*(shares_offset|may_idle)\)
    | \d\ (not\ )?in\ [\w.]*legs_of""",
    re.VERBOSE,
)
MOST_LINES = 20


def test_few_lines_test_the_kind_of_network():
    lines = [
        f"{path.relative_to(PACKAGE)}: {line.strip()}"
        for path in sorted(PACKAGE.rglob("*.py"))
        if not path.relative_to(PACKAGE).as_posix().startswith(EXEMPT)
        for line in path.read_text().splitlines()
        if TESTS_THE_KIND.search(line)
    ]
    assert 0 < len(lines) <= MOST_LINES, "\n".join(lines)
