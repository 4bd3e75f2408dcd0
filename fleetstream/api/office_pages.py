"""The pages `/reports` and `/schedule`. They hold no data, so they need no key."""

from string import Template

from fleetstream.report.bundle import asset, bundled

_SCRIPTS = {
    "reports": ("kinds", "chart", "main"),
    "schedule": ("plans", "timeline", "details", "booking", "main"),
}
_COMMON = ("view", "figures", "table")


def office_pages() -> dict[str, str]:
    return {name: _page(name) for name in _SCRIPTS}


def _page(name: str) -> str:
    def own(file: str) -> str:
        return asset(file, __package__)

    current = {f"is_{page}": "page" if page == name else "false" for page in _SCRIPTS}
    frame = Template(own("common/frame.html")).safe_substitute(
        title=name.title(), main=own(f"{name}/page.html"), **current
    )
    shared = asset("format.js"), asset("dom.js"), *map(own, ("service.js", "press.js", "search.js"))
    parts = [*(f"common/{part}.js" for part in _COMMON), *(f"{name}/{part}.js" for part in _SCRIPTS[name])]
    style = asset("page.css") + own("common/frame.css") + own(f"{name}/page.css")
    # In a block, so that their names are their own.
    return bundled(frame, style, [*shared, "{", *map(own, parts), "}"], None)
