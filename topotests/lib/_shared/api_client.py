"""A gRPC client that knows nothing of srv6d but what its reflection service tells.

grpc is imported late, since the guest kernel is slow to import and collects this lab too.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from importlib import import_module
from typing import Any, Self

from topotests.lib import Node, scaled, wait_for

SOCKET = "/run/srv6d/api.sock"
SERVICE = "srv6d.v1.Srv6d"

# Else grpc waits for its threads around each fork of the harness.
os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"


class RefusedError(Exception):
    """Its text is the status's code and message."""


class Api:
    def __init__(self, node: Node, options: dict[str, int] | None = None) -> None:
        self._grpc = import_module("grpc")
        self._json = import_module("google.protobuf.json_format")
        self._factory = import_module("google.protobuf.message_factory")
        reflection = import_module("grpc_reflection.v1alpha.proto_reflection_descriptor_database")
        settings = {
            # A connection of its own, which waits for no other's retry.
            "grpc.use_local_subchannel_pool": 1,
            **(options or {}),
        }
        wait_for("the API to answer", lambda: node.srv6d.show("status"))
        self.channel = self._grpc.insecure_channel(
            f"unix:{node.path(SOCKET)}", options=list(settings.items())
        )
        self.reflection = reflection.ProtoReflectionDescriptorDatabase(self.channel)
        pool = import_module("google.protobuf.descriptor_pool").DescriptorPool(self.reflection)
        self.service = pool.FindServiceByName(SERVICE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.channel.close()

    def _start(self, name: str, fields: dict[str, Any]) -> Any:
        method = self.service.methods_by_name[name]
        request = self._factory.GetMessageClass(method.input_type)
        response = self._factory.GetMessageClass(method.output_type)
        kind = self.channel.unary_stream if method.server_streaming else self.channel.unary_unary
        call = kind(f"/{SERVICE}/{name}", request.SerializeToString, response.FromString)
        return call(self._json.ParseDict(fields, request()), timeout=scaled(60))

    def _plain(self, message: Any) -> Any:
        return self._json.MessageToDict(message, preserving_proto_field_name=True)

    def call(self, name: str, /, **fields: Any) -> Any:
        """Messages are dictionaries, in protobuf's JSON form."""
        try:
            return self._plain(self._start(name, fields))
        except self._grpc.RpcError as error:
            raise RefusedError(f"{error.code().name}: {error.details()}") from None

    def pages(self, name: str, /, **fields: Any) -> Iterator[list[Any]]:
        token = ""
        while True:
            page = self.call(name, page_token=token, **fields)
            yield page.get(name.removeprefix("List").lower(), [])
            if not (token := page.get("next_page_token")):
                return

    def rows(self, name: str, /, **fields: Any) -> list[Any]:
        return [row for page in self.pages(name, **fields) for row in page]

    def events(self, *topics: str) -> Iterator[Any]:
        """Reads from the stream only when it is asked for an event."""
        try:
            for response in self._start("Watch", {"topics": [f"TOPIC_{it}" for it in topics]}):
                yield from self._plain(response)["events"]
        except self._grpc.RpcError as error:
            raise RefusedError(f"{error.code().name}: {error.details()}") from None


def route(to: str, *segments: str, vrf: str = "red") -> dict[str, Any]:
    paths = [{"segments": list(segments or ["fc00:0:2:d46::"])}]
    return {"route": {"vrf": vrf, "to": to, "paths": paths}}
