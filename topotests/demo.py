"""`make demo`: a BGP SRv6 L3VPN between FRR routers, shown step by step."""

import argparse
import sys
import textwrap
import time

from topotests.lib import Lab, Node, binary, traffic, tshark
from topotests.lib._shared.l3vpn import topology
from topotests.lib._shared.l3vpn.topology import EAST, SITES, WEST

TRANSFER_MEBIBYTES = 64


def heading(text: str) -> None:
    print(f"\n== {text}\n")


def show(prompt: str, output: str) -> None:
    print(f"{prompt}\n{textwrap.indent(output.rstrip(), '  ')}\n")


def show_srv6d(node: Node, *tables: str) -> None:
    for table in tables:
        show(f"{node.name}$ srv6d show {table}", node.srv6d.cli("show", table))


def show_vtysh(node: Node, command: str) -> None:
    output = node.frr.vtysh(command)
    # Route tables open with a legend of several lines, which a blank one ends.
    if output.startswith("Codes:"):
        output = output.partition("\n\n")[2]
    show(f"{node.name}# {command}", output)


def bring_up(lab: Lab) -> None:
    heading("Making the lab, in network namespaces")
    print(topology.PICTURE)
    topology.build(lab)

    heading(f"Starting FRR {lab['p'].frr.release.version} on every node, and srv6d on the PEs")
    topology.start_frr(lab)
    for site in SITES:
        lab[site.pe].srv6d.start(wait=False)
    lab[WEST.pe].wait_for_ping(EAST.loopback, timeout=90)
    print("IS-IS has converged.")

    heading("Typing each PE's locator into vtysh")
    for site in SITES:
        commands = topology.locator_commands(site.locator)
        show(f"{site.pe}# configure terminal", commands)
        lab[site.pe].frr.configure(commands)
    topology.wait_for_vpn(lab)


def show_control_plane(lab: Lab) -> None:
    heading("srv6d has learned the locator from zebra, allocated SIDs and exchanged routes")
    show_srv6d(lab[WEST.pe], "locators", "neighbors", "routes")
    show_vtysh(lab["p"], "show bgp ipv4 vpn")
    show_vtysh(lab["p"], "show ipv6 route isis")
    show_vtysh(lab[WEST.ce], "show ip route bgp")


def show_traffic(lab: Lab) -> None:
    heading("Traffic from ce1 to the network behind ce2")
    ce1, ce2 = lab[WEST.ce], lab[EAST.ce]
    with lab["p"].interface("to-pe1").capture() as core:
        for address in EAST.lan_address.values():
            ping = f"ping -n -c 3 -i 0.2 {address}"
            show(f"ce1$ {ping}", ce1.run(ping))
    for address in EAST.lan_address.values():
        start = time.monotonic()
        traffic.transfer(ce1, ce2, address, TRANSFER_MEBIBYTES << 20)
        seconds = time.monotonic() - start
        print(f"TCP to {address}: {TRANSFER_MEBIBYTES} MiB sent and verified in {seconds:.1f} s")

    heading("The SIDs and the counters")
    for site in SITES:
        show_srv6d(lab[site.pe], "sids", "vpn")
    show_srv6d(lab[WEST.pe], "status", "drops")

    heading("The first IPv4 ping as p received it from pe1, decoded by tshark")
    first = core.wait_for(lambda packet: packet.haslayer("ICMP"))[0]
    print(tshark([first.original], "-O", "ipv6"))


def explain_kept(lab: Lab) -> None:
    heading("The lab is still up")
    enter = f"sudo {lab.scratch}/enter"
    print(f"A shell on a node:  {enter} {'|'.join(sorted(lab.nodes))}")
    print(f"FRR:                {enter} pe1 vtysh")
    print(f"srv6d:              {enter} pe1 {binary('srv6d')} show sids")
    print(f"Traffic:            {enter} ce1 ping -c 3 {EAST.lan_address[4]}")
    print(f"The daemons' logs:  sudo ls {lab.scratch}")
    print(f"Take it all down:   sudo {lab.scratch}/stop")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", action="store_true", help="leave the lab up")
    keep = parser.parse_args().keep
    with Lab(topology.FOLDER) as lab:
        bring_up(lab)
        show_control_plane(lab)
        show_traffic(lab)
        if keep:
            lab.keep()
            explain_kept(lab)
            return
    print("The lab is gone. `make demo KEEP=1` leaves it up.")


if __name__ == "__main__":
    try:
        main()
    except (PermissionError, FileNotFoundError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The lab is gone.")
