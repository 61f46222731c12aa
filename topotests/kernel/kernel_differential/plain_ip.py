"""Packets that have nothing to do with SRv6, for which the fast path stands in for Linux."""

from dataclasses import replace

from topotests.lib._shared import frames as f
from topotests.lib._shared.bench import CORE0, CORE1, CORE2, CUST, LINK_LOCAL

from . import differences as linux
from .case import Case, Dice, scenario
from .scenarios import DT46

# These are routed to core1, and in the VRF to cust0.
UNUSUAL = ["0.0.0.0/8", "169.254.0.0/16", "240.0.0.0/4"]
REJECTING = {61: "blackhole", 62: "unreachable", 63: "prohibit"}
NARROW, NARROW_MTU = 64, 1300


def routes() -> list[str]:
    """What these scenarios need beside the bench's own."""
    lines = [f"{prefix} via {CORE1.neighbor[4]}" for prefix in UNUSUAL]
    lines += [f"{prefix} via {CUST.neighbor[4]} vrf red" for prefix in UNUSUAL]
    for version, form in {4: "10.{}.0.0/16", 6: "2001:db8:{}::/48"}.items():
        lines += [f"{kind} {form.format(subnet)}" for subnet, kind in REJECTING.items()]
        lines.append(f"{form.format(NARROW)} via {CORE1.neighbor[version]} mtu lock {NARROW_MTU}")
    return [f"route add {line}" for line in lines]


def _transit(dice: Dice, **chosen: int) -> bytes:
    return dice.datagram(CORE0, dice.behind(CORE1), **chosen)


def _with_address(dice: Dice, address: str, passes: bool) -> Case:
    """As the source or the destination, in a plain packet or in a decapsulated one."""
    version, is_plain = 6 if ":" in address else 4, dice.getrandbits(1)
    exit = CORE1 if is_plain else CUST
    source, to = dice.behind(CORE0, version), dice.behind(exit, version)
    packet = dice.ip(*dice.choice([(address, to), (source, address)]), f.UDP, dice.payload())
    return Case(
        CORE0, packet if is_plain else dice.ending_at(DT46, packet), exit if passes else None
    )


# Addresses


@scenario(linux.link_local_ipv4)
def link_local_ipv4(dice: Dice) -> Case:
    return _with_address(dice, f"169.254.{dice.getrandbits(8)}.{dice.getrandbits(8)}", False)


@scenario(linux.network_zero)
def network_zero(dice: Dice) -> Case:
    return _with_address(dice, f"0.{dice.getrandbits(8)}.0.{dice.randint(1, 255)}", False)


@scenario()
def class_e(dice: Dice) -> Case:
    return _with_address(dice, f"{dice.randint(240, 255)}.{dice.getrandbits(8)}.0.1", True)


@scenario()
def martian_source(dice: Dice) -> Case:
    own = [CORE0.router[4], CORE1.router[4], "10.10.0.255"]
    martians = {4: ["0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255", *own]}
    source = dice.choice((martians | {6: ["::", "::1", "ff02::1"]})[dice.version])
    return Case(CORE0, dice.ip(source, dice.behind(CORE1), f.UDP, dice.payload()), None)


@scenario()
def unusual_ipv6_source(dice: Dice) -> Case:
    source = dice.choice([CORE0.router[6], "::ffff:10.0.0.1", "::10.0.0.1", "fec0::1"])
    return Case(CORE0, dice.ip(source, dice.behind(CORE1, 6), f.UDP, dice.payload()), CORE1)


@scenario(linux.link_local_source)
def link_local_source(dice: Dice) -> Case:
    return Case(CORE0, dice.ip(LINK_LOCAL, dice.behind(CORE1, 6), f.UDP, dice.payload()), None)


@scenario()
def directed_broadcast(dice: Dice) -> Case:
    return Case(CORE0, dice.datagram(CORE0, "10.11.0.255"), None)


# Headers


@scenario()
def bad_ipv4_header(dice: Dice) -> Case:
    dice.version = 4
    packet = _transit(dice)
    wrong_sum = f.patched(packet, 10, bytes([packet[10] ^ 0x55]))
    too_short = f.sealed(f.patched(packet, 2, dice.randint(1, 19).to_bytes(2)))
    return Case(CORE0, dice.choice([wrong_sum, too_short, f.patched(packet, 0, b"\x44")]), None)


@scenario()
def padding(dice: Dice) -> Case:
    return Case(CORE0, _transit(dice) + dice.randbytes(dice.randint(1, 40)), CORE1)


@scenario(linux.icmp_without_df)
def no_hop_left(dice: Dice) -> Case:
    return Case(CORE0, _transit(dice, hops=0), CORE0)


@scenario()
def last_hop_of_an_error(dice: Dice) -> Case:
    about = dice.datagram(CORE1, dice.behind(CORE0))
    error = f.icmp_error(dice.behind(CORE0), about, {4: 3, 6: 1}[dice.version], 0)
    return Case(CORE0, f.with_hops(error, 1), None)


@scenario()
def ipv4_fragment(dice: Dice) -> Case:
    dice.version = 4
    position = (dice.getrandbits(1) << 13 | dice.randint(1, 7000)).to_bytes(2)
    return Case(CORE0, f.sealed(f.patched(_transit(dice), 6, position)), CORE1)


def _with_ipv4_option(dice: Dice, option: bytes) -> bytes:
    dice.version = 4
    packet = _transit(dice)
    start = bytes([0x45 + len(option) // 4, packet[1]]) + (len(packet) + len(option)).to_bytes(2)
    return f.sealed(start + packet[4:20] + option + packet[20:])


@scenario()
def ipv4_options_that_ask_nothing(dice: Dice) -> Case:
    nothing, router_alert, unknown = b"\1\1\1\0", b"\x94\4\0\0", b"\x9e\4\xab\xcd"
    return Case(
        CORE0, _with_ipv4_option(dice, dice.choice([nothing, router_alert, unknown])), CORE1
    )


@scenario(linux.record_route)
def record_route(dice: Dice) -> Case:
    return Case(CORE0, _with_ipv4_option(dice, b"\7\7\4" + bytes(5)), CORE1)


@scenario(linux.source_route)
def source_route(dice: Dice) -> Case:
    option = bytes([dice.choice([131, 137]), 7, 4]) + f.packed(CORE2.behind[4]) + bytes(1)
    return Case(CORE0, _with_ipv4_option(dice, option), CORE1)


@scenario()
def ipv6_options_that_ask_nothing(dice: Dice) -> Case:
    dice.version = 6
    return Case(CORE0, dice.with_options(_transit(dice)), CORE1)


@scenario(linux.hop_by_hop_in_transit)
def unknown_hop_by_hop_option(dice: Dice) -> Case:
    """Its type says to drop the packet in silence."""
    rest = f.patched(f.options(f.UDP), 2, b"\x5e") + dice.payload()
    ends = dice.behind(CORE0, 6), dice.behind(CORE1, 6)
    return Case(CORE0, dice.ip(*ends, f.HOP_BY_HOP, rest), CORE1)


# Routes


@scenario(linux.icmp_without_df)
def rejecting_route(dice: Dice) -> Case:
    subnet = dice.choice(list(REJECTING))
    exit = None if REJECTING[subnet] == "blackhole" else CORE0
    return Case(CORE0, dice.datagram(CORE0, dice.address(subnet)), exit)


@scenario(linux.icmp_without_df, linux.quoted_hop_limit)
def too_big_for_the_route(dice: Dice) -> Case:
    size = dice.randint(NARROW_MTU, 1400)
    return Case(CORE0, dice.datagram(CORE0, dice.address(NARROW), size), CORE0)


@scenario(linux.redirect)
def back_onto_the_same_link(dice: Dice) -> Case:
    packet = dice.ip(CORE0.neighbor[4], dice.behind(CORE0, 4), f.UDP, dice.payload())
    return Case(CORE0, packet, CORE0)


# Frames


@scenario()
def frame_for_someone_else(dice: Dice) -> Case:
    mac = dice.choice([CORE0.mac(9), b"\xff" * 6, b"\1\0\x5e\0\0\1"])
    return Case(CORE0, _transit(dice), None, mac=mac)


def _tag(dice: Dice, vlan: int) -> bytes:
    return dice.choice([b"\x81\0", b"\x88\xa8"]) + (dice.getrandbits(4) << 12 | vlan).to_bytes(2)


def _plain_or_for_a_sid(dice: Dice) -> Case:
    inner = dice.datagram(CORE0, dice.behind(CUST))
    cases = [Case(CORE0, _transit(dice), CORE1), Case(CORE0, dice.ending_at(DT46, inner), CUST)]
    return dice.choice(cases)


@scenario()
def priority_tag(dice: Dice) -> Case:
    tags = b"".join(_tag(dice, 0) for _ in range(dice.randint(1, 2)))
    return replace(_plain_or_for_a_sid(dice), tags=tags)


@scenario()
def vlan_without_a_device(dice: Dice) -> Case:
    tags = dice.choice([b"", _tag(dice, 0)]) + _tag(dice, dice.randint(1, 4095))
    return replace(_plain_or_for_a_sid(dice), exit=None, tags=tags)


# Sysctls


LOWER_IPV6_MTU = {"net.ipv6.conf.core2.mtu": 1400}


@scenario(linux.quoted_hop_limit, sysctls=LOWER_IPV6_MTU)
def ipv6_mtu_below_the_links(dice: Dice) -> Case:
    return Case(CORE0, dice.datagram(CORE0, dice.behind(CORE2, 6), dice.randint(1353, 1452)), CORE0)


@scenario(sysctls=LOWER_IPV6_MTU)
def ipv6_mtu_stops_no_smaller_packet_and_no_ipv4(dice: Dice) -> Case:
    size = {4: dice.randint(1400, 1472), 6: 1352}[dice.version]
    return Case(CORE0, dice.datagram(CORE0, dice.behind(CORE2), size), CORE2)


@scenario(linux.forwarding_off, sysctls={"net.ipv4.conf.core0.forwarding": 0})
def forwarding_off(dice: Dice) -> Case:
    dice.version = 4
    return Case(CORE0, _transit(dice), CORE1)


@scenario(linux.reverse_path, sysctls={"net.ipv4.conf.core0.rp_filter": 1})
def source_of_another_link(dice: Dice) -> Case:
    return Case(CORE0, dice.datagram(CORE1, dice.behind(CORE1, 4)), CORE1)


@scenario(linux.accept_local, sysctls={"net.ipv4.conf.core0.accept_local": 1})
def accepted_local_source(dice: Dice) -> Case:
    packet = dice.ip(CORE0.router[4], dice.behind(CORE1, 4), f.UDP, dice.payload())
    return Case(CORE0, packet, None)


@scenario(
    linux.icmp_without_df,
    linux.default_hop_limit,
    sysctls={"net.ipv4.ip_default_ttl": 99, "net.ipv6.conf.core0.hop_limit": 99},
)
def error_with_another_default_hop_limit(dice: Dice) -> Case:
    return Case(CORE0, _transit(dice, hops=1), CORE0)
