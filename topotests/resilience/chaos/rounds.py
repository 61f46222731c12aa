"""Seeded rounds of faults, and the comparison with a fresh start."""

import os
from collections import Counter
from contextlib import ExitStack
from random import Random

from topotests.lib import wait_for
from topotests.lib.srv6d import CONFIG, STATE_DIR

from .faults import FAULTS
from .network import Network, Pe
from .probes import flows, losing_nothing, wait_until_carried
from .state import memory, state

SEED = os.environ.get("SRV6D_SEED", "0")
# Memory is judged after these rounds, in which each buffer comes to be used.
WARM_UP = 100
SLACK_KB = 1024


def play(network: Network, dice: Random, story: list[str]) -> None:
    """Up to three faults at once, which a PE sees as they happen, or only when all is mended."""
    with ExitStack() as stack:
        for pe in network.pes:
            if dice.random() < 0.3:
                story.append(f"{pe.node.name} is held still")
                stack.enter_context(pe.node.srv6d.process.paused())
        for _ in range(dice.randint(1, 3)):
            done = None
            while not done:
                pe, fault = dice.choice(network.pes), dice.choice(FAULTS)
                done = fault(network, pe, Random(dice.random()))
            story.append(f"{pe.node.name}: {fault.__name__}: {done}")
        network.mend()
    wait_until_carried(flows(network, steady=False))


def symptoms(pe: Pe) -> str:
    srv6d = pe.node.srv6d
    if not srv6d.process.running:
        return f"{srv6d.process.name} has ended"
    drops = {reason: packets for reason, packets in srv6d.drops().items() if packets}
    mtus = {cable.near.name: cable.mtu for cable in pe.shaken}
    return f"{pe.node.name} has {mtus}, has dropped {drops}, and says {srv6d.get('/ready')}"


def settled(pe: Pe) -> Counter[str]:
    """The state, once two readings agree."""
    readings = [state(pe)]

    def agree() -> bool:
        pe.node.srv6d.wait_until_ready()
        readings.append(state(pe))
        assert readings[-1] == readings[-2]
        return True

    wait_for(f"{pe.node.name} to settle", agree)
    return readings[-1]


def start_afresh(pe: Pe) -> None:
    """With nothing of the last run's but the functions of its SIDs."""
    srv6d = pe.node.srv6d
    srv6d.stop()
    srv6d.cli("clean", "--config", CONFIG)
    for file in pe.node.path(STATE_DIR).iterdir():
        if file.name != "sids.json":
            file.unlink()
    srv6d.start()


def shake(network: Network, rounds: int) -> None:
    rounds = int(os.environ.get("SRV6D_CHAOS_ROUNDS", rounds))
    steady, dice = flows(network, steady=True), Random(SEED)
    wait_until_carried(steady + flows(network, steady=False), timeout=60)
    sizes = []
    with losing_nothing(steady) as arrived:
        for number in range(rounds):
            story = [f"in round {number} of SRV6D_SEED={SEED}:"]
            try:
                play(network, dice, story)
                arrived()
            except Exception as error:
                error.add_note("\n".join(story + list(map(symptoms, network.pes))))
                raise
            sizes.append([memory(pe) for pe in network.pes])
            if number % 25 == 24:
                print(f"after {number + 1} rounds, the PEs use {sizes[-1]} KB")
        print(f"{rounds} rounds; untouched services have carried {arrived()} packets")

    if rounds >= 2 * WARM_UP:
        for size in zip(*sizes, strict=True):
            assert min(size[-WARM_UP // 2 :]) <= max(size[:WARM_UP]) + SLACK_KB, size[::10]
    for pe in network.pes:
        shaken = settled(pe)
        start_afresh(pe)
        wait_until_carried(steady + flows(network, steady=False), timeout=60)

        def same(pe: Pe = pe, shaken: Counter[str] = shaken) -> bool:
            fresh = state(pe)
            lines = [f"+ {it}" for it in shaken - fresh] + [f"- {it}" for it in fresh - shaken]
            assert not lines, "\n".join(["", *lines])
            return True

        wait_for(f"a fresh {pe.node.name} to equal (-) the one that was shaken (+)", same, 10)
