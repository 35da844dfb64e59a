"""Every page, heading and file that the docs or the source point to exists."""

import re

from rig import ROOT

PAGES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def anchors(page):
    return {
        re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", prose(page))
    }


def test_links_lead_somewhere_and_every_page_is_linked():
    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose(page))]
    targets = [((page.parent / name).resolve() if name else page, anchor, page) for page, name, anchor in links]
    broken = [link for link in targets if not link[0].exists() or (link[1] and link[1] not in anchors(link[0]))]
    assert broken == []
    assert set(PAGES[1:]) - {target for target, _, page in targets if target != page} == set()


def test_pages_that_the_source_names_exist():
    sources = [path for folder in ("risctl", "drivers", "examples", "systemd") for path in (ROOT / folder).rglob("*")]
    texts = [path.read_text(errors="replace") for path in sources if path.is_file() and "__pycache__" not in path.parts]
    named = {name for text in texts for name in re.findall(r"docs/[\w/-]+\.md", text)}
    assert len(named) > 3 and [name for name in named if not (ROOT / name).exists()] == []
