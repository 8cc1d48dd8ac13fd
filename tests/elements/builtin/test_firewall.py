import pytest

from coco_elements.testing import Bench
from testbed.packets import ARP, error_about, fragments, frame, ip, ping, segment
from tests.support.elements import EVASIVE_FRAMES

IN, OUT = "10.0.0.1", "10.0.0.2"
SYN, SYN_ACK, ACK, FIN = 0x02, 0x12, 0x10, 0x11


def reply(protocol="tcp", **more):
    return frame(OUT, IN, protocol, 80, 1000, **more)


@pytest.mark.parametrize("ends", [(IN, OUT), ("fd00::1", "fd00::2")])
def test_replies_pass_only_after_a_request(ends):
    bench, answer = Bench("firewall"), frame(*ends[::-1], "udp", 80, 1000)
    assert not bench.passes(answer, backward=True)
    assert bench.passes(frame(*ends, "udp"))
    bench.hand_over(3)
    assert bench.passes(answer, backward=True)
    assert not bench.passes(frame(*ends[::-1], "udp", 81, 1000), backward=True)
    assert bench.drops == {"denied": 2}


def test_rules_judge_a_flow_by_where_it_starts():
    rules = [
        {"action": "allow", "dstPorts": 80},
        {"action": "allow", "from": "egress", "dstPorts": 22},
    ]
    bench = Bench("firewall", default="drop", rules=rules)
    asked = [(port, backward) for backward in (False, True) for port in (80, 22)]
    passed = [bench.passes(frame(sport=5 + b, dport=port), backward=b) for port, b in asked]
    assert passed == [True, False, False, True]
    assert bench.passes(frame(OUT, IN, "tcp", 22, 6))
    assert bench.passes(ARP)
    assert bench.passes(ARP, backward=True)


def test_the_far_side_cannot_pose_as_the_near_one():
    bench = Bench("firewall")
    bench.run(frame(), ping(IN, OUT, 7))
    assert bench.run(frame(), ping(OUT, IN, 7), backward=True) == []
    assert bench.passes(ping(OUT, IN, 7, reply=True), backward=True)
    assert not bench.passes(ping(OUT, IN, 8, reply=True), backward=True)


def test_only_icmp_errors_about_a_known_flow_pass():
    bench = Bench("firewall")
    bench.run(frame())
    bench.hand_over(4)
    related = error_about(frame(), "10.9.9.9", 28)
    misdirected = ip("10.9.9.9", "10.0.0.77", "icmp", related[34:])
    unrelated = error_about(frame(sport=2), "10.9.9.9")
    assert bench.run(related, misdirected, unrelated, backward=True) == [related]
    assert bench.drops == {"unrelated": 2}


def test_fragments_pass_with_their_first_and_not_without_it():
    bench = Bench("firewall", rules=[{"action": "drop", "dstPorts": 54}])
    allowed, denied = (
        fragments(IN, OUT, "udp", segment(IN, OUT, "udp", 1, port, bytes(99)), 40, port)
        for port in (53, 54)
    )
    assert bench.run(*allowed, *denied) == allowed
    assert not bench.passes(ip(IN, OUT, "udp", bytes(8), fragment=5, identification=99))


@pytest.mark.parametrize("evasion", EVASIVE_FRAMES)
def test_nothing_slips_past_a_rule(evasion):
    bench = Bench("firewall", rules=[{"action": "drop", "protocol": "tcp", "dstPorts": 23}])
    assert not bench.passes(EVASIVE_FRAMES[evasion])


def test_how_long_a_connection_is_kept_goes_by_its_phase():
    def lasts(seconds, *flags):
        bench = Bench("firewall")
        for number, flag in enumerate(flags):
            backward = number % 2 == 1
            assert bench.passes(reply(flags=flag) if backward else frame(flags=flag), backward)
        bench.hand_over()
        bench.wait(seconds)
        return bench.passes(reply(), backward=True)

    assert [lasts(s, SYN, SYN_ACK) for s in (100, 130)] == [True, False]
    assert [lasts(s, SYN, SYN_ACK, ACK) for s in (7000, 8000)] == [True, False]
    assert [lasts(s, SYN, SYN_ACK, ACK, FIN, FIN) for s in (20, 40)] == [True, False]


def test_a_closed_connection_is_no_way_in():
    bench = Bench("firewall")
    bench.run(frame(flags=0x04))
    assert not bench.passes(reply(flags=SYN), backward=True)
    assert bench.passes(frame(flags=SYN))
    assert bench.passes(reply(flags=SYN_ACK), backward=True)


def test_a_full_table_drops_new_flows_and_keeps_old_ones():
    bench = Bench("firewall", maxFlows=2)
    frames = [frame(sport=port) for port in (1, 2, 3, 1)]
    assert bench.run(*frames) == [frames[0], frames[1], frames[0]]
    assert bench.drops == {"table_full": 1}
    bench.wait(200)
    assert bench.passes(frames[2])
