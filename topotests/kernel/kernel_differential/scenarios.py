"""What is sent to both back ends. The addresses are those of srv6d.toml."""

from topotests.lib._shared import frames as f
from topotests.lib._shared.bench import CORE0, CORE1, CORE2, CUST, EDGE, LINK_LOCAL, REMOTE, Port

from . import differences as linux
from .case import Case, Dice, scenario

END, PSP, END_X, END_T = (f"fc00:0:1:{it}::" for it in ("e", "e1", "e2", "e3"))
BINDING = "fc00:0:1:b6::"
DT46 = "fc00:0:1:d46::"
# By the inner packet's version.
DT = {4: "fc00:0:1:d4::", 6: "fc00:0:1:d6::"}
GLOBAL_DT = {4: "fc00:0:1:a4::", 6: "fc00:0:1:a6::"}
DX = {4: "fc00:0:1:c4::", 6: "fc00:0:1:c6::"}
KEYS = [(11, "sha256", "eleven"), (12, "sha1", "twelve")]

ENCAPSULATION = (linux.inner_hop_limit, linux.outer_hop_limit, linux.flow_label)
HEADEND = (*ENCAPSULATION, linux.ipv4_traffic_class)
# Parameter problem, pointing at the Segments Left of an SRH that follows the IPv6 header.
BAD_SEGMENTS_LEFT = (4, 0, 43)


# Plain forwarding


@scenario()
def plain_forwarding(dice: Dice) -> Case:
    to, exit = dice.choice([(dice.behind(CORE1), CORE1), (dice.address(41), CORE2)])
    return Case(CORE0, dice.datagram(CORE0, to, traffic_class=dice.getrandbits(8)), exit)


@scenario()
def transit_of_another_routers_segment(dice: Dice) -> Case:
    return Case(CORE0, dice.through(dice.sids(1, 1)[0], dice.sids(0, 3)), CORE1)


@scenario(linux.icmp_without_df)
def last_hop(dice: Dice) -> Case:
    return Case(CORE0, dice.datagram(CORE0, dice.behind(CORE1), hops=1), CORE0)


@scenario(linux.icmp_without_df)
def no_route(dice: Dice) -> Case:
    port = dice.choice([CORE0, CUST])
    return Case(port, dice.datagram(port, dice.address(99)), port)


@scenario(linux.icmp_without_df, linux.quoted_hop_limit)
def too_big(dice: Dice) -> Case:
    return Case(CORE0, dice.datagram(CORE0, dice.behind(EDGE), dice.randint(1373, 1452)), CORE0)


@scenario()
def fragmentation(dice: Dice) -> Case:
    size = dice.randint(1400, 1472)
    return Case(CORE0, dice.datagram(CORE0, dice.behind(EDGE, 4), size, may_fragment=True), EDGE)


@scenario()
def source_specific(dice: Dice) -> Case:
    """The longest destination, then the longest source; else the next shorter destination."""
    source, to, exit = dice.choice(
        [
            ("99:1", "50:1", CORE1),
            ("110:1", "50:1", CORE2),
            ("110:2", "50:1", EDGE),
            ("110:3", "50:2", CORE1),
            ("110:2", "50:2", EDGE),
            ("99:1", "50:2", CORE1),
        ]
    )
    ends = (f"2001:db8:{it}::{dice.randrange(1, 1 << 16):x}" for it in (source, to))
    return Case(CORE0, dice.ip(next(ends), next(ends), f.UDP, dice.payload()), exit)


@scenario()
def truncated(dice: Dice) -> Case:
    plain = dice.datagram(CORE0, dice.behind(CORE1), size=100)
    return Case(CORE0, dice.choice([plain, dice.through(END, dice.sids(1, 3))])[:-1], None)


# Headends


def _into_vpn(dice: Dice, *subnets: int) -> Case:
    to = dice.address(dice.choice(subnets))
    return Case(CUST, dice.datagram(CUST, to, traffic_class=dice.getrandbits(8)), CORE1)


@scenario(*HEADEND)
def h_encaps(dice: Dice) -> Case:
    return _into_vpn(dice, 21, 22)


@scenario(*HEADEND)
def h_encaps_reduced(dice: Dice) -> Case:
    return _into_vpn(dice, 23, 24)


@scenario(*HEADEND)
def h_encaps_signed(dice: Dice) -> Case:
    return _into_vpn(dice, 25, 26, 27)


@scenario(*HEADEND)
def h_encaps_in_the_default_vrf(dice: Dice) -> Case:
    return Case(CORE0, dice.datagram(CORE0, dice.address(31)), CORE1)


@scenario(linux.last_hop_at_headend)
def h_encaps_of_a_last_hop(dice: Dice) -> Case:
    return Case(CUST, dice.datagram(CUST, dice.address(21), hops=1), CUST)


@scenario(linux.too_big_at_headend)
def h_encaps_of_too_much(dice: Dice) -> Case:
    room = 1500 - f.IPV6_LEN
    headers, error = {4: (28, (3, 4, room)), 6: (48, (2, 0, room))}[dice.version]
    size = dice.randint(room + 1, 1500) - headers
    return Case(CUST, dice.datagram(CUST, dice.address(23), size), CUST, error)


@scenario(linux.error_after_insertion)
def insertion_of_a_last_hop(dice: Dice) -> Case:
    return Case(CORE0, dice.datagram(CORE0, dice.address(32, 6), hops=1), CORE0)


@scenario(linux.error_after_insertion, linux.quoted_hop_limit)
def insertion_of_too_much(dice: Dice) -> Case:
    return Case(CORE0, dice.datagram(CORE0, dice.address(32, 6), dice.randint(1400, 1452)), CORE0)


@scenario()
def insertion(dice: Dice) -> Case:
    return Case(CORE0, dice.datagram(CORE0, dice.address(dice.choice([32, 33]), 6)), CORE1)


@scenario(linux.insertion_before_options)
def insertion_with_hop_by_hop_options(dice: Dice) -> Case:
    ends, rest = (dice.behind(CORE0, 6), dice.address(32, 6)), f.options(f.UDP) + dice.payload()
    return Case(CORE0, dice.ip(*ends, f.HOP_BY_HOP, rest), CORE1)


# Endpoints that go on to the next segment


@scenario()
def end(dice: Dice) -> Case:
    return Case(CORE0, dice.through(END, dice.sids(1, 8)), CORE1)


@scenario()
def end_with_psp(dice: Dice) -> Case:
    return Case(CORE0, dice.through(PSP, dice.sids(1, 2)), CORE1)


@scenario()
def end_after_other_headers(dice: Dice) -> Case:
    packet = dice.through(dice.choice([END, PSP]), dice.sids(1, 2))
    return Case(CORE0, dice.with_options(packet), CORE1)


@scenario()
def end_with_tlvs(dice: Dice) -> Case:
    unknown, padding = bytes([124, 6]) + dice.randbytes(6), bytes([4, 6]) + bytes(6)
    tlvs = b"".join(dice.choices([unknown, padding], k=dice.randint(1, 3)))
    return Case(CORE0, dice.through(END, dice.sids(1, 3), tlvs), CORE1)


@scenario(linux.pad1)
def end_with_pad1(dice: Dice) -> Case:
    tlvs = bytes([124, 5]) + dice.randbytes(5) + bytes(1)
    return Case(CORE0, dice.through(END, dice.sids(1, 3), tlvs), CORE1)


@scenario(linux.silent_drop)
def end_with_a_tlv_that_overruns(dice: Dice) -> Case:
    tlvs = bytes([124, dice.randint(7, 255)]) + dice.randbytes(6)
    return Case(CORE0, dice.through(END, dice.sids(1, 3), tlvs), CORE0, (4, 0, 41))


@scenario(linux.silent_drop)
def end_with_another_routing_header(dice: Dice) -> Case:
    """RFC 8200, 4.4."""
    packet = f.patched(dice.through(END, dice.sids(1, 3)), 42, bytes([dice.choice([0, 2, 3, 253])]))
    return Case(CORE0, packet, CORE0, (4, 0, 42))


@scenario()
def end_of_a_fragment(dice: Dice) -> Case:
    fragment = bytes([f.UDP, 0]) + (dice.getrandbits(13) << 3 | 1).to_bytes(2) + dice.randbytes(4)
    after = dice.sids(1, 3)
    header = f.srh([END, *after], len(after), f.FRAGMENT)
    return Case(CORE0, dice.srv6(END, header + fragment, dice.payload(64)), CORE1)


@scenario(linux.martian_segment)
def end_towards_a_martian(dice: Dice) -> Case:
    return Case(
        CORE0,
        dice.through(END, [dice.choice(["::", "::1", "ff02::1", "ff0e::1"])]),
        None,
    )


@scenario(linux.link_local_segment)
def end_towards_a_link_local_address(dice: Dice) -> Case:
    return Case(CORE0, dice.through(END, [LINK_LOCAL]), None)


@scenario()
def end_x(dice: Dice) -> Case:
    return Case(CORE0, dice.through(END_X, dice.sids(1, 3)), CORE2)


@scenario()
def end_t(dice: Dice) -> Case:
    return Case(CORE0, dice.through(END_T, [dice.behind(CUST, 6), *dice.sids(0, 2)]), CUST)


@scenario(linux.one_hop_for_several_sids)
def two_local_sids(dice: Dice) -> Case:
    return Case(CORE0, dice.through(END, [END_X, *dice.sids(1, 3)]), CORE2)


@scenario()
def next_csid_shifts(dice: Dice) -> Case:
    csid, exit = dice.choice([("1", CORE1), ("e002", CORE2)])
    rest = [f"{dice.randrange(3, 0xE000):x}" for _ in range(dice.randint(0, 4))]
    container = ":".join(["fcbb:bb00", csid, "2", *rest, *["0"] * (4 - len(rest))])
    with_srh = dice.through(container, dice.sids(0, 2))
    return Case(CORE0, dice.choice([with_srh, dice.srv6(container, b"", dice.customer())]), exit)


@scenario()
def next_csid_takes_the_next_container(dice: Dice) -> Case:
    sid, exit = dice.choice([("fcbb:bb00:1::", CORE1), ("fcbb:bb00:e002::", CORE2)])
    return Case(CORE0, dice.through(sid, ["fcbb:bb00:2:7::", *dice.sids(0, 2)]), exit)


@scenario(*ENCAPSULATION)
def end_b6_encaps(dice: Dice) -> Case:
    return Case(CORE0, dice.through(BINDING, dice.sids(1, 3)), CORE2)


@scenario(linux.time_exceeded_quote)
def end_of_a_last_hop(dice: Dice) -> Case:
    return Case(CORE0, dice.through(dice.choice([END, END_X]), dice.sids(1, 3), hops=1), CORE0)


@scenario(linux.quoted_hop_limit)
def end_towards_no_route(dice: Dice) -> Case:
    return Case(CORE0, dice.through(END, [dice.address(99, 6)]), CORE0)


@scenario(linux.silent_drop)
def end_with_a_bad_srh(dice: Dice) -> Case:
    packet = dice.through(dice.choice([END, PSP, END_X, END_T, BINDING]), dice.sids(1, 3))
    # Either Segments Left or Last Entry is too large.
    wrong = bytes([dice.randint(packet[44] + 2, 255)])
    return Case(CORE0, f.patched(packet, dice.choice([43, 44]), wrong), CORE0, BAD_SEGMENTS_LEFT)


def _refused_upper_layer(packet: bytes) -> Case:
    return Case(CORE0, packet, CORE0, (4, 4, f.inner_offset(packet)))


@scenario(linux.silent_drop)
def end_with_no_segment_left(dice: Dice) -> Case:
    return _refused_upper_layer(dice.ending_at(dice.choice([END, PSP, END_X]), dice.customer()))


@scenario(linux.ping_of_a_sid)
def ping_of_end(dice: Dice) -> Case:
    request = b"\x80\0\0\0" + dice.randbytes(4) + dice.mark
    return Case(CORE0, f.icmpv6(f.packed(REMOTE), f.packed(END), request), CORE0)


@scenario(linux.traceroute_to_a_sid)
def traceroute_to_a_sid(dice: Dice) -> Case:
    sid = dice.choice([END, END_X, DT46])
    return Case(CORE0, dice.ip(REMOTE, sid, f.UDP, dice.payload(), hops=dice.randint(1, 3)), CORE0)


# Endpoints that decapsulate


def _for_vpn(dice: Dice, **chosen: int) -> bytes:
    source = dice.address(21)
    return dice.ip(source, dice.behind(CUST), f.UDP, dice.payload(), **chosen)


@scenario()
def end_dt(dice: Dice) -> Case:
    packet = dice.ending_at(dice.choice([DT[dice.version], DT46]), _for_vpn(dice))
    return Case(CORE0, dice.choice([packet, dice.with_options(packet)]), CUST)


@scenario()
def end_dt_in_the_default_vrf(dice: Dice) -> Case:
    inner = dice.datagram(CORE0, dice.behind(CORE1))
    return Case(CORE0, dice.ending_at(GLOBAL_DT[dice.version], inner), CORE1)


@scenario()
def end_dx(dice: Dice) -> Case:
    return Case(CORE0, dice.ending_at(DX[dice.version], dice.customer()), CORE2)


@scenario(linux.icmp_without_df)
def end_dt_of_a_last_hop(dice: Dice) -> Case:
    inner = dice.datagram(CORE0, dice.behind(CORE1), hops=1)
    return Case(CORE0, dice.ending_at(GLOBAL_DT[dice.version], inner), CORE0)


@scenario(linux.inner_length)
def end_dt_of_a_truncated_packet(dice: Dice) -> Case:
    return Case(CORE0, dice.ending_at(DT46, _for_vpn(dice)[:-1]), None)


@scenario()
def end_dt_of_a_martian(dice: Dice) -> Case:
    source = dice.choice({4: ["127.0.0.1", "224.0.0.1"], 6: ["ff02::1", "::"]}[dice.version])
    inner = dice.ip(source, dice.behind(CUST), f.UDP, dice.payload())
    return Case(CORE0, dice.ending_at(DT46, inner), None)


@scenario(linux.ecn_at_decapsulation)
def end_dt_with_ecn(dice: Dice) -> Case:
    outer, inner = divmod(dice.number % 16, 4)
    packet = dice.ending_at(DT46, _for_vpn(dice, traffic_class=inner), traffic_class=outer)
    return Case(CORE0, packet, None if (outer, inner) == (3, 0) else CUST)


@scenario(linux.inner_checksum)
def end_dt_with_a_bad_checksum(dice: Dice) -> Case:
    dice.version = 4
    inner = _for_vpn(dice)
    return Case(CORE0, dice.ending_at(DT46, f.patched(inner, 10, bytes([inner[10] ^ 0x55]))), None)


@scenario(linux.silent_drop)
def end_dt_with_segments_left(dice: Dice) -> Case:
    sid = dice.choice([DT46, *DT.values(), *DX.values()])
    return Case(CORE0, dice.through(sid, dice.sids(1, 3)), CORE0, BAD_SEGMENTS_LEFT)


@scenario(linux.silent_drop)
def end_dt_of_the_other_version(dice: Dice) -> Case:
    sid = dice.choice([DT, DX])[{4: 6, 6: 4}[dice.version]]
    return _refused_upper_layer(dice.ending_at(sid, _for_vpn(dice)))


# HMAC, and the edge of the domain


def _signed(dice: Dice, key: tuple[int, str, str]) -> tuple[bytes, Port]:
    """A packet for End or End.DT46, and its way out."""
    inner, after = _for_vpn(dice), dice.sids(0, 3)
    sid, exit = (END, CORE1) if after else (DT46, CUST)
    header = f.srh([*dice.sids(0, 3), sid, *after], len(after), f.protocol_of(inner))
    return dice.srv6(sid, f.signed(header, REMOTE, *key), inner), exit


@scenario()
def right_hmac(dice: Dice) -> Case:
    return Case(dice.choice([CORE0, CORE2]), *_signed(dice, dice.choice(KEYS)))


@scenario(linux.silent_drop)
def wrong_hmac(dice: Dice) -> Case:
    key = dice.choice([(11, "sha256", "twelve"), (12, "sha256", "twelve"), (13, "sha1", "twelve")])
    packet, _ = _signed(dice, key)
    return Case(CORE0, packet, CORE0, (4, 0, f.inner_offset(packet) - 40))


@scenario()
def missing_hmac(dice: Dice) -> Case:
    return Case(CORE2, dice.through(END, dice.sids(1, 3)), None)


@scenario()
def external_packet_for_a_sid(dice: Dice) -> Case:
    packets = [dice.through(END, dice.sids(1, 3)), dice.ending_at(DT46, _for_vpn(dice))]
    return Case(EDGE, dice.choice(packets), None)


@scenario()
def external_packet_for_anyone_else(dice: Dice) -> Case:
    return Case(EDGE, dice.datagram(EDGE, dice.behind(CORE1)), CORE1)
