"""r1's SIDs: each behaviour with each set of flavours, in each form."""

import json
from dataclasses import dataclass
from ipaddress import IPv6Address
from itertools import combinations
from typing import Any

# Other routers' SIDs, all of which lie beyond `right`.
A, B, C = "fc00:0:a::", "fc00:0:b::", "fc00:0:c::"
BOUND = ["fc00:0:b1::", "fc00:0:b2::", "fc00:0:b3::"]

# By name, each behaviour and its arguments. The next hops are `spare`.
BEHAVIORS: dict[str, dict[str, Any]] = {
    "End": {},
    "End.X": {"nexthop": "2001:db8:12::2", "interface": "spare"},
    "End.T": {"vrf": "red"},
    "End.DX4": {"nexthop": "10.12.0.2"},
    "End.DX6": {"nexthop": "2001:db8:12::2"},
    "End.DT4": {"vrf": "red"},
    "End.DT6": {"vrf": "red"},
    "End.DT46": {"vrf": "red"},
    "End.B6.Encaps": {"segments": BOUND},
    "End.B6.Encaps.Red": {"segments": BOUND},
}
ENDS = ["End", "End.X", "End.T"]
BINDINGS = ["End.B6.Encaps", "End.B6.Encaps.Red"]
# The behaviours that decapsulate, with a version of IP that each takes.
SERVICES = [(name, int(v)) for name in BEHAVIORS if name.startswith("End.D") for v in name[6:]]

FLAVORS = [some for n in range(4) for some in combinations(("psp", "usp", "usd"), n)]
VARIANTS = [(name, flavors) for name in BEHAVIORS for flavors in FLAVORS if name in ENDS]
VARIANTS += [(name, ()) for name in BEHAVIORS if name not in ENDS]


def table(section: str, **keys: Any) -> str:
    """One [[section]] of srv6d.toml."""
    lines = [f"{key.replace('_', '-')} = {json.dumps(value)}" for key, value in keys.items()]
    return "\n".join(["", f"[[{section}]]", *lines, ""])


@dataclass(frozen=True)
class Form:
    """A locator block, and how its SIDs are compressed (RFC 9800, section 4)."""

    flavor: str | None
    block: str
    block_bits: int
    csid_bits: int

    def __str__(self) -> str:
        return f"{self.flavor}{self.csid_bits}" if self.flavor else "plain"

    def csid(self, behavior: str, *flavors: str) -> int:
        """The bits after the block. In 32 of them, both halves are in use."""
        number = 0x100 + VARIANTS.index((behavior, flavors))
        return number if self.csid_bits == 16 else 1 << 16 | number

    def address(self, *csids: int, index: int = 0) -> str:
        """The block, then the C-SIDs, with REPLACE-CSID's index in the lowest bits."""
        bits = int(IPv6Address(self.block)) | index
        for position, csid in enumerate(csids, 1):
            bits |= csid << 128 - self.block_bits - position * self.csid_bits
        return str(IPv6Address(bits))

    def sid(self, behavior: str, *flavors: str) -> str:
        return self.address(self.csid(behavior, *flavors))

    def packed(self, *csids: int) -> str:
        """A REPLACE-CSID container: the first C-SID has the highest position, the lowest bits."""
        return str(IPv6Address(sum(csid << n * self.csid_bits for n, csid in enumerate(csids))))

    def config(self) -> str:
        lengths = {"block_bits": self.block_bits, "csid_bits": self.csid_bits}
        return "".join(
            table(
                "sid",
                address=self.sid(name, *flavors),
                behavior=name,
                flavors=[*flavors, self.flavor] if self.flavor else flavors,
                **BEHAVIORS[name],
                **(lengths if self.flavor else {}),
            )
            for name, flavors in VARIANTS
        )


PLAIN = Form(None, "fc00::", 32, 32)
NEXT16 = Form("next-csid", "fcbb:bb00::", 32, 16)
NEXT32 = Form("next-csid", "fcbb:cc00::", 32, 32)
REPLACE16 = Form("replace-csid", "fccc:0:0:16::", 64, 16)
REPLACE32 = Form("replace-csid", "fccc:0:32::", 48, 32)
FORMS = [PLAIN, NEXT16, NEXT32, REPLACE16, REPLACE32]

sid = PLAIN.sid
END = sid("End")
