"""Debian's Prometheus on a node, scraping that node's srv6d."""

import http.client
import json
from typing import Any
from urllib.parse import urlencode

from topotests.lib import CommandError, Node, scaled, wait_for
from topotests.lib.paths import CHECKOUT

ADDRESS = "127.0.0.1:9090"
ALERTS = CHECKOUT / "packaging/alerts.yml"
SETTINGS = {
    "global": {"scrape_interval": "500ms", "evaluation_interval": "1s"},
    "rule_files": [str(ALERTS)],
    "scrape_configs": [{"job_name": "srv6d", "static_configs": [{"targets": ["127.0.0.1:9816"]}]}],
}


class Prometheus:
    def __init__(self, node: Node) -> None:
        self._node = node
        node.path("/run/prometheus.yml").write_text(json.dumps(SETTINGS))
        options = "--config.file=/run/prometheus.yml --storage.tsdb.path=/run/prometheus"
        options += f" --web.listen-address={ADDRESS} --scrape.discovery-reload-interval=100ms"
        node.spawn("prometheus", f"prometheus {options} --log.level=warn")

    def ask(self, what: str, **arguments: str) -> Any:
        connection = http.client.HTTPConnection(ADDRESS, timeout=scaled(20))
        try:
            with self._node.entered():
                connection.request("GET", f"/api/v1/{what}?{urlencode(arguments)}")
            response = connection.getresponse()
            body = response.read().decode()
        except ConnectionError as error:
            raise CommandError(f"Prometheus: {error}") from None
        finally:
            connection.close()
        assert response.status == 200, body
        return json.loads(body)["data"]

    def query(self, expression: str) -> list[tuple[dict[str, str], float]]:
        """The labels and the value of each series."""
        result = self.ask("query", query=expression)["result"]
        return [(series["metric"], float(series["value"][1])) for series in result]

    def series(self, selector: str) -> Any:
        """The labels of each series that there has been, even if the last scrape came too late."""
        return self.ask("series", **{"match[]": selector})

    def expect(self, expression: str, *values: float) -> None:
        """Waits until the expression has exactly these values, in any order."""
        __tracebackhide__ = True

        def has_them() -> bool:
            found = self.query(expression)
            assert sorted(value for _, value in found) == sorted(values), found
            return True

        wait_for(f"{expression} to be {values}", has_them)
