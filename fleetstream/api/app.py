"""The routes, put together."""

from collections.abc import Callable, Sequence
from importlib.metadata import version

from fastapi import APIRouter, Depends, FastAPI
from fastapi.responses import HTMLResponse
from fastapi_offline import FastAPIOffline

from fleetstream.api import failures
from fleetstream.api.access import Access, authenticated
from fleetstream.api.body_limit import BodyLimit
from fleetstream.api.health import Problems, ProblemsInRedis, add_health
from fleetstream.api.meters import add_metrics
from fleetstream.api.office_pages import office_pages
from fleetstream.api.page import map_page
from fleetstream.api.websocket import subscriptions
from fleetstream.locations.fleet import Fleet
from fleetstream.queries.ownership import Ownership
from fleetstream.settings.load import Settings
from fleetstream.subscriptions.gateway import Gateway


def create_app(
    settings: Settings,
    key: str | None,
    is_ready: Callable[[], bool],
    routers: Sequence[APIRouter],
    problems: Problems | None = None,
) -> FastAPI:
    """`key` may do everything. Each route of `routers` needs a token, and asks for its own scope."""
    gateway = Gateway(settings)
    app: FastAPI = FastAPIOffline(
        lifespan=lambda _: gateway.running(),
        title="fleetstream",
        version=version("fleetstream"),
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.access, app.state.fleet = Access(settings.api, key), Fleet(settings)
    app.state.ownership, app.state.keeping = Ownership(settings, app.state.fleet), settings.history
    app.state.gateway = gateway
    app.add_api_websocket_route("/ws", subscriptions)
    app.add_middleware(BodyLimit)
    failures.explain_failures(app)
    problems = problems or (ProblemsInRedis(settings) if settings.redis.url else list)
    add_metrics(app, settings, problems)
    add_health(app, is_ready, problems)
    for path, page in ({"": map_page(settings.api, settings.live.ttl)} | office_pages()).items():
        _add_page(app, f"/{path}", page)
    for router in routers:
        app.include_router(router, dependencies=[Depends(authenticated)], responses=failures.DOCUMENTED)
    return app


def _add_page(app: FastAPI, path: str, page: str) -> None:
    @app.get(path, include_in_schema=False)
    async def serve() -> HTMLResponse:
        return HTMLResponse(page, headers={"X-Frame-Options": "SAMEORIGIN"})
