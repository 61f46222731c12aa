"""Two Linux hosts, with a short way between them and a long one that only segments lead to.

    client ---- r1 ------------------- direct
                 |                            server
                 p ------- r2 -------- detour

r1 and r2 run srv6d. p is a plain Linux router, and neither host runs anything of ours.
"""

from topotests.lib import Lab

CLIENT, SERVER = "2001:db8:1::2", "2001:db8:99::1"
# The address of each router that faces the client.
R1, P, R2 = "2001:db8:1::1", "2001:db8:3::2", "2001:db8:4::2"

# As in the routers' srv6d.toml.
END1, END2, PSP, DT6 = "fc00:0:1:e::", "fc00:0:2:e::", "fc00:0:2:f::", "fc00:0:2:d6::"


class Network:
    def __init__(self, lab: Lab) -> None:
        self.client, self.server = lab.host("client"), lab.host("server")
        self.r1, self.p, self.r2 = map(lab.router, ("r1", "p", "r2"))
        links = [
            (self.r1, "client", self.client, "eth0"),
            (self.r1, "server", self.server, "direct"),
            (self.r1, "core", self.p, "r1"),
            (self.p, "r2", self.r2, "core"),
            (self.r2, "server", self.server, "detour"),
            # The fast path is not on this one.
            (self.r1, "unlisted", self.client, "unlisted"),
        ]
        for subnet, (one, near, other, far) in enumerate(links, 1):
            lab.link(
                one.interface(near, f"2001:db8:{subnet}::1/64"),
                other.interface(far, f"2001:db8:{subnet}::2/64"),
            )
        self.direct, self.detour = map(self.server.interface, ("direct", "detour"))
        self.client.ip(f"route add default via {R1}")
        self.server.ip(f"address add {SERVER}/128 dev lo", "route add default via 2001:db8:2::1")
        self.r1.ip(f"route add {SERVER} via 2001:db8:2::2", f"route add fc00::/16 via {P}")
        self.p.ip(f"route add fc00:0:2::/48 via {R2}", f"route add {CLIENT} via 2001:db8:3::1")
        self.r2.ip(f"route add {SERVER} via 2001:db8:5::2", f"route add {CLIENT} via 2001:db8:4::1")
        self.p.sysctl("net.ipv6.icmp.ratelimit", 0)
        self.server.sysctl("net.ipv6.conf.all.seg6_enabled", 1)
        self.server.sysctl("net.ipv6.conf.detour.seg6_enabled", 1)
        self.r1.srv6d.start()
        self.r2.srv6d.start()
        self.client.wait_for_ping(SERVER)
