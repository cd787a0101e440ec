"""An os-ken application that programs a switch, and prints what it hears back."""

from os_ken.base import app_manager
from os_ken.controller import ofp_event as events
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as ofp, ofproto_v1_3_parser as parser

# A frame up to its chassis id, a name of four letters, and then its port, TTL and end.
LLDP = bytes.fromhex("0180c200000e 020000000001 88cc 020507")
TAIL = bytes.fromhex("04020731 06020078 0000")


def add(switch, priority, match, port, **options):
    actions = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port)])]
    switch.send_msg(parser.OFPFlowMod(switch, priority=priority, match=match, instructions=actions, **options))


class App(app_manager.OSKenApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]
    switches = {}

    @set_ev_cls(events.EventOFPStateChange, MAIN_DISPATCHER)
    def connected(self, event):
        switch = event.datapath
        port = next(p.port_no for p in switch.ports.values() if p.name == b"eth1")
        add(switch, 0, parser.OFPMatch(), ofp.OFPP_CONTROLLER)
        match = parser.OFPMatch(eth_type=0x800, ipv4_dst="10.0.0.0/24", ip_proto=17, udp_dst=53)
        add(switch, 10, match, port)
        add(switch, 11, match, port, cookie=42, hard_timeout=1, flags=ofp.OFPFF_SEND_FLOW_REM)
        switch.send_msg(parser.OFPBarrierRequest(switch))
        switch.send_msg(parser.OFPDescStatsRequest(switch))

    @set_ev_cls(events.EventOFPDescStatsReply, MAIN_DISPATCHER)
    def described(self, event):
        event.msg.datapath.name = event.msg.body.dp_desc.decode()
        self.switches[event.msg.datapath.name] = event.msg.datapath
        for name, switch in self.switches.items():
            flood = [parser.OFPActionOutput(ofp.OFPP_FLOOD)]
            switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, flood, LLDP + name.encode() + TAIL))

    @set_ev_cls(events.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event):
        switch, port = event.msg.datapath, event.msg.match["in_port"]
        if event.msg.data.startswith(LLDP):
            sender = event.msg.data[len(LLDP):][:4].decode()
            print(f"{switch.name}: LLDP from {sender} by {switch.ports[port].name.decode()}", flush=True)

    @set_ev_cls(events.EventOFPFlowRemoved, MAIN_DISPATCHER)
    def removed(self, event):
        if event.msg.reason == ofp.OFPRR_HARD_TIMEOUT:
            print(f"{event.msg.datapath.name}: flow {event.msg.cookie:#x} expired", flush=True)

    @set_ev_cls(events.EventOFPErrorMsg, [CONFIG_DISPATCHER, MAIN_DISPATCHER])
    def refused(self, event):
        print("refused:", event.msg, flush=True)
