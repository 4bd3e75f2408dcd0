"""A geocoder on loopback that gives one address for everywhere, until its `reply` is changed."""

import json
import time
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

from testbed.http import HttpServer

LICENCE = "Addresses by a stub"
_ADDRESS = {"house_number": "12", "road": "Ilica", "city": "Zagreb", "country": "Croatia"}
_ANSWER = {"licence": LICENCE, "name": "", "display_name": "12, Ilica, Zagreb, Croatia", "address": _ADDRESS}


class StubGeocoder(HttpServer):
    def __init__(self):
        super().__init__(self._reverse)
        self.asked, self.reply = [], lambda: (200, json.dumps(_ANSWER).encode())

    def _reverse(self, _method, path, headers, _body):
        query = dict(parse_qsl(urlsplit(path).query))
        self.asked.append(SimpleNamespace(query=query, agent=headers["User-Agent"], time=time.monotonic()))
        status, body = self.reply() if path.startswith("/reverse?") else (404, b"")
        return status, {}, body
