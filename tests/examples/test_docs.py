import importlib
import pkgutil
import re

import pytest

from tests.bench import ROOT
from tests.examples.manual import examples

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = [
    m.name
    for m in pkgutil.iter_modules([ROOT / "mbws_bluesky"])
    if m.name != "cli" and not m.name.startswith("_")
]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    # The tutorial calibrates for itself, in the shell's own session.
    if "calibrate(" in str(examples(page)) and page.name != "tutorial.md":
        store = "results-store" if page.name == "results.md" else "mbws-store"
        request.getfixturevalue("calibrated_in")(tmp_path / store)
    names = {}
    if "mbws shell" in page.read_text(encoding="utf-8"):
        from mbws_bluesky.startup import start

        names = start()
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def leads_somewhere(path, anchor):
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not leads_somewhere(*link)] == []


def test_the_readme_lists_every_page_and_every_page_checks_its_examples():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in readme] == []
    assert [page for page in filter(examples, PAGES) if "assert" not in str(examples(page))] == []


@pytest.mark.parametrize("module", MODULES)
def test_the_reference_lists_exactly_what_is_promised(module):
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    promised = importlib.import_module(f"mbws_bluesky.{module}").__all__
    if module == "plans":
        listed = re.findall(r"`(\w+)`", text[text.index("## Plans") : text.index("## Modules")])
        assert set(promised) <= set(listed)
    else:
        (row,) = re.findall(rf"^\| `{module}` \|(.*)", text.split("## Modules")[1], re.M)[:1]
        assert set(re.findall(r"`(\w+)`", row)) - {"runs"} == set(promised)
