"""Signing and verifying the SRH, against Python's hmac."""

import base64
from dataclasses import replace

import pytest

from topotests.lib import binary
from topotests.lib._shared.behaviors.sids import END, NEXT16, REPLACE32, A, B, C, sid, table
from topotests.lib._shared.behaviors.signatures import KEYS, LINUX_KEY, RFC_KEY, Key
from topotests.lib._shared.behaviors.topology import (
    BAD_FIELD,
    FAR,
    HEADEND,
    NEAR,
    SOURCE,
    along,
    encapsulation,
    inner,
    outer,
)
from topotests.lib._shared.forwarding.topology import ip, srh
from topotests.lib.process import ENVIRONMENT

each_key = pytest.mark.parametrize("key", KEYS, ids=str)
each_format = pytest.mark.parametrize("key", [LINUX_KEY, RFC_KEY], ids=str)

PATH = [A, END, B, C]
TLV_OFFSET = 40 + 8 + 16 * len(PATH)


def passes(net, header, by):
    """The SRH, which is at END, is sent on unchanged but for Segments Left."""
    __tracebackhide__ = True
    advanced = header.copy()
    advanced.segleft -= 1
    result = outer(header.addresses[advanced.segleft], hops=63) / advanced
    net.forwards(outer(END) / header / inner(), result / inner(), by=by)


def fails(net, headers, reason="hmac-failed", pointer=TLV_OFFSET):
    """RFC 8754, section 2.1.2.1: the error points at the TLV."""
    __tracebackhide__ = True
    net.refuses(headers / inner(), reason, BAD_FIELD, pointer)


def flipped(data, index):
    changed = bytearray(data)
    changed[index] ^= 1
    return bytes(changed)


@each_key
@pytest.mark.parametrize("mode", ["encap", "encap-reduced", "insert"])
@pytest.mark.parametrize("segments", [[A], [A, B, C]], ids=len)
def test_a_headend_signs(net, key, mode, segments):
    net.reconfigure(table("route", to=FAR[6], segments=segments, mode=mode, hmac_key=key.id))
    if mode == "insert":
        result = ip(NEAR[6], A, hops=63) / key.srh(NEAR[6], [*segments, FAR[6]], len(segments))
    else:
        # RFC 8986, section 5.2: an SRH with a TLV stays, and an SRH has at least one segment.
        reduced = mode == "encap-reduced" and len(segments) > 1
        header = key.srh(SOURCE, segments[reduced:], len(segments) - 1, reduced)
        result = ip(SOURCE, A) / header / inner(hops=63)
    net.forwards(inner(), result, encapsulated=mode != "insert")


@each_format
def test_a_binding_sid_signs(net, key):
    here = "fc00:0:1:b6::"
    net.reconfigure(
        table("sid", address=here, behavior="End.B6.Encaps", segments=[A, B], hmac_key=key.id)
    )
    pushed = ip(SOURCE, A, traffic_class=0xB8) / key.srh(SOURCE, [A, B], 1)
    net.forwards(along([here, C], 1), pushed / along([here, C], 0, hops=63), encapsulated=True)


def test_a_new_secret_under_the_same_id_signs_at_once(net):
    for secret in ("first", "second"):
        key = Key(20, "sha256", "linux", secret)
        net.reconfigure(key.config(), table("route", to=FAR[6], segments=[A], hmac_key=20))
        result = ip(SOURCE, A) / key.srh(SOURCE, [A], 0) / inner(hops=63)
        net.forwards(inner(), result, encapsulated=True)
        passes(net, key.srh(HEADEND, PATH, 2), net.strict)


@each_key
@pytest.mark.parametrize("port", ["lax", "left", "strict"])
def test_a_right_hmac_passes_every_interface(net, key, port):
    passes(net, key.srh(HEADEND, PATH, 2), getattr(net, port))
    passes(net, key.srh(HEADEND, [B, C], 2, reduced=True), getattr(net, port))


@each_format
def test_the_hmac_is_found_behind_other_tlvs_and_does_not_cover_the_tag(net, key):
    tlvs = bytes([0, 124, 5]) + b"value" + key.tlv(HEADEND, PATH)
    passes(net, key.carrying(tlvs, PATH, 2, tag=99), net.strict)


def test_only_require_drops_a_packet_without_an_hmac(net):
    passes(net, srh(PATH, 2), net.lax)
    passes(net, srh(PATH, 2), net.left)
    container = NEXT16.address(NEXT16.csid("End"), 0xA)
    for headers in (along(PATH, 2), outer(sid("End.DT6")), outer(container)):
        net.discards(headers / inner(), "hmac-missing", net.strict)


@pytest.mark.parametrize(
    ("key", "reason"),
    [
        (replace(LINUX_KEY, secret="wrong"), "hmac-failed"),
        (replace(LINUX_KEY, algorithm="sha1"), "hmac-failed"),
        (replace(LINUX_KEY, format="rfc8754"), "hmac-failed"),
        (replace(RFC_KEY, format="linux"), "hmac-failed"),
        (replace(LINUX_KEY, id=99), "hmac-unknown-key"),
        (replace(LINUX_KEY, id=0), "hmac-unknown-key"),
    ],
    ids=str,
)
def test_only_ignore_passes_a_wrong_hmac(net, key, reason):
    header = key.srh(HEADEND, PATH, 2)
    passes(net, header, net.lax)
    for by in (net.left, net.strict):
        net.refuses(outer(END) / header, reason, BAD_FIELD, TLV_OFFSET, by=by)


@each_key
def test_a_change_to_any_covered_field_is_caught(net, key):
    tlv = key.tlv(HEADEND, PATH)
    twin = replace(key, id=key.id ^ 0x100)
    net.reconfigure(twin.config())
    last_of_digest = 8 + {"sha256": 31, "sha1": 19}[key.algorithm]
    # The key id, and each end of the digest.
    for index in (6, 8, last_of_digest):
        fails(net, outer(END) / key.carrying(flipped(tlv, index), PATH, 2))
    for path in ([B, END, B, C], [A, END, A, C], [A, END, B, A], [A, END, C, B]):
        fails(net, outer(END) / key.carrying(tlv, path, 2))
    fails(net, outer(END) / key.carrying(tlv, PATH, 2, oam=1))
    fails(net, outer(END) / key.carrying(tlv, PATH[1:], 2), pointer=TLV_OFFSET - 16)
    fails(net, outer(END) / key.srh(net.spare.address[6], PATH, 2))


@each_key
@pytest.mark.parametrize("length", [0, 8, 16])
def test_a_shortened_digest_is_not_enough(net, key, length):
    tlv = bytes([5, 6 + length]) + key.tlv(HEADEND, PATH)[2 : 8 + length]
    fails(net, outer(END) / key.carrying(tlv, PATH, 2))


def test_only_the_rfcs_format_covers_the_reserved_bits_and_the_destination(net):
    def variants(key):
        yield key.carrying(flipped(key.tlv(HEADEND, PATH), 3), PATH, 2)
        # A list that was signed, but not for this SID at this point.
        yield key.srh(HEADEND, PATH, 1)
        # A reduced SRH without the D bit.
        yield key.srh(HEADEND, [A, B, C, A], 4)

    for header in variants(LINUX_KEY):
        passes(net, header, net.strict)
    for header in variants(RFC_KEY):
        fails(net, outer(END) / header)


def test_the_d_bit_excuses_only_the_first_segment(net):
    fails(net, outer(END) / RFC_KEY.srh(HEADEND, PATH, 1, reduced=True))


@each_format
@pytest.mark.parametrize("behavior", ["End.X", "End.T", "End.DX6", "End.DT46", "End.B6.Encaps"])
def test_every_behavior_verifies(net, key, behavior):
    here, left = sid(behavior), 0 if behavior.startswith("End.D") else 1
    path = [A, B, C, here, A][left : 4 + left]
    fails(net, outer(here) / replace(key, secret="wrong").srh(HEADEND, path, left))


@each_format
def test_one_signature_serves_local_sids_in_a_row_even_past_psp(net, key):
    path = [END, sid("End", "psp"), sid("End.DT46")]
    sent = outer(END) / key.srh(HEADEND, path, 2) / inner()
    net.forwards(sent, inner(hops=63), net.ce, by=net.strict)


@each_format
def test_a_signed_list_of_csids_verifies_part_of_the_way_through_a_container(net, key):
    here = NEXT16.csid("End")
    header = key.srh(HEADEND, [NEXT16.address(0xA, here, 0xB), C], 1) / inner()
    result = outer(NEXT16.address(0xB), hops=63) / header
    net.forwards(outer(NEXT16.address(here, 0xB)) / header, result, by=net.strict)

    here = REPLACE32.csid("End")
    header = key.srh(HEADEND, [REPLACE32.address(0xA), REPLACE32.packed(here, 0xB)], 0) / inner()
    result = outer(REPLACE32.address(0xB, index=2), hops=63) / header
    net.forwards(outer(REPLACE32.address(here, index=3)) / header, result, by=net.strict)


def test_the_rfcs_format_catches_a_container_that_was_not_signed(net):
    here = NEXT16.csid("End")
    header = RFC_KEY.srh(HEADEND, [A, NEXT16.address(0xA, here, 0xB), B, C], 2)
    fails(net, outer(NEXT16.address(here, 0xC)) / header)


def test_require_concerns_only_packets_that_come_for_a_sid(net):
    net.forwards(along([A, B], 1), along([A, B], 1, hops=63), by=net.strict)
    net.reconfigure(table("route", to=FAR[6], segments=[sid("End", "psp"), A]))
    result = encapsulation([A], reduced=True) / inner(hops=63)
    result.hlim = 63
    net.forwards(inner(), result, by=net.strict, encapsulated=True)


def test_no_output_has_a_secret(net, monkeypatch):
    monkeypatch.setitem(ENVIRONMENT, "RUST_LOG", "trace")
    net.srv6d.restart()
    from_file = Key(21, "sha256", "linux", "read-from-a-file")
    net.r1.path("/run/key21").write_text(f"{from_file.secret}\n")
    net.reconfigure(
        table("hmac-key", id=21, secret_file="/run/key21"),
        table("route", to=FAR[6], segments=[A], hmac_key=21),
    )
    passes(net, from_file.srh(HEADEND, PATH, 2), net.strict)
    fails(net, outer(END) / replace(from_file, secret="wrong").srh(HEADEND, PATH, 2))

    outputs = [net.srv6d.get("/metrics")[1]]
    for topic in ("status", "locators", "sids", "routes", "policies", "vpn", "drops"):
        outputs += [net.srv6d.cli("show", topic), net.srv6d.cli("show", topic, "--json")]
    good, secret = net.srv6d.config(), LINUX_KEY.secret
    mistakes = [f'secret = "{secret}', f"secret = {secret}", f'secret = "{secret * 4}"']
    mistakes += [f'secret = ["{secret}"]', f'secrt = "{secret}"', f'secret-file = "{secret}"']
    for mistake in mistakes:
        net.srv6d.configure(f"{good}\n[[hmac-key]]\nid = 22\n{mistake}\n")
        refused = net.r1.attempt([binary("srv6d"), "reload"])
        assert refused.returncode == 1
        outputs += [refused.stdout, refused.stderr, net.srv6d.cli("show", "status", "--json")]
    text = "\n".join([*outputs, net.srv6d.process.log()])
    for key in (*KEYS, from_file):
        raw = key.secret.encode()[:12]
        for spelling in (
            raw.decode(),
            raw.hex(),
            base64.b64encode(raw).decode(),
            str([*raw])[1:-1],
        ):
            assert spelling not in text
