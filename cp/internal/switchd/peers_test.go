package switchd_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// ofctl returns a command of ovs-ofctl for the switch that listens.
func ofctl(command string, args ...string) string {
	return "ovs-ofctl -O OpenFlow13 --names " + command + " tcp:" + listen.String() + " " + strings.Join(args, " ")
}

// capture records an interface until check, which has tshark look for faults and then
// for each type of message.
func (r router) capture(name string) (check func(types ...string)) {
	file := filepath.Join(r.t.TempDir(), "capture")
	dumpcap := r.spawn(r.command("dumpcap", "-i", name, "-w", file))
	dumpcap.await("File: ")
	tshark := func(args ...string) ([]byte, error) {
		return r.command(append([]string{"tshark", "-r", file, "-d", "tcp.port==6654,openflow", "-o", "ip.check_checksum:TRUE"}, args...)...).Output()
	}
	return func(types ...string) {
		nettest.Eventually(r.t, 2*rtnltest.Patience, func() error {
			out, _ := tshark("-T", "fields", "-E", "aggregator=/s", "-e", "openflow_v4.type") // The last packet may be half written.
			for _, number := range types {
				if !slices.Contains(strings.Fields(string(out)), number) {
					return fmt.Errorf("tshark sees no message of type %s", number)
				}
			}
			return nil
		})
		must(r.t, dumpcap.stop(syscall.SIGTERM))
		const faults = `_ws.malformed || ip.checksum.status == 0 || _ws.expert.group == "Undecoded" || _ws.expert.severity == "Error"`
		if out, err := tshark("-O", "openflow_v4", "-Y", faults); err != nil || len(out) > 0 {
			r.t.Errorf("tshark: %v\n%s", err, out)
		}
	}
}

func TestOvsOfctlProgramsTheSwitch(t *testing.T) {
	isolated(t, func(t *testing.T, r router) {
		far, agent := newRouter(t), newAgent(t, "@sdn")
		r.wire("eth1", far)
		r.wire("ethx", far)
		check := r.capture("lo")
		r.start(sdn.SwitchOptions{Name: "a", Listen: listen, Feed: "@sdn", Capacities: []string{"ethx=20000000"}})
		r.await(ofctl("show"), `1\(eth1\).*LIVE.*10000 Mbps now.*\(ethx\).*20 Mbps now`)
		agent.await()
		r.await(ofctl("dump-desc"), "DP Description: a")
		r.await(ofctl("dump-table-features"), `max_entries=500000.*actions: output dec_ttl.*arbitrary mask: .*ipv6_`)
		r.run(ofctl("packet-out", "in_port=controller,packet=ffffffffffff02000000000188b7"+strings.Repeat("00", 1200)+",actions=output:eth1"))
		r.await(ofctl("dump-ports", "eth1"), `tx pkts=[1-9]\d*, bytes=[1-9]\d{3}`)

		r.run(
			ofctl("add-flow", "priority=0,actions=CONTROLLER:65535"),
			ofctl("add-flow", "cookie=0x11,priority=1,ip,nw_dst=10.0.0.0/24,actions=output:eth1"),
			ofctl("add-flow", "priority=2,tcp,nw_src=10.1.0.0/16,nw_dst=10.0.0.8,tp_src=7,tp_dst=22,actions=drop"),
			ofctl("add-flow", "priority=3,udp6,ipv6_dst=fd00::/64,tp_dst=53,actions=dec_ttl,output:ethx"),
			ofctl("add-flow", "priority=4,ip,nw_dst=10.0.0.1,actions=LOCAL"),
		)
		rules := []string{
			"1 10.0.0.0/24 eth1", "2 10.0.0.8/32 src 10.1.0.0/16 proto tcp dport 22 sport 7 drop",
			"3 fd00::/64 proto udp dport 53 ethx", "4 10.0.0.1/32 deliver",
		}
		agent.await(rules...)
		r.await(ofctl("dump-flows", "out_port=eth1"), `^[^\n]*cookie=0x11,[^\n]*priority=1,ip,nw_dst=10.0.0.0/24 actions=output:eth1\n$`)
		r.await(ofctl("dump-aggregate"), "flow_count=5")
		r.await(ofctl("dump-tables"), "active=5")

		for command, want := range map[string]string{
			ofctl("add-flow", "ip,in_port=eth1,actions=output:ethx"):         "OFPBMC_BAD_FIELD",
			ofctl("add-flow", "ip,nw_dst=10.0.0.1/255.0.0.255,actions=drop"): "OFPBMC_BAD_NW_ADDR_MASK",
			ofctl("add-flow", "ip,actions=NORMAL"):                           "OFPBAC_BAD_OUT_PORT",
			ofctl("add-flow", "ip,actions=mod_nw_dst:10.0.0.1,output:eth1"):  "OFPBAC_BAD_SET_TYPE",
			ofctl("add-flow", "ip,actions=goto_table:1"):                     "OFPBIC_BAD_TABLE_ID",
			ofctl("add-flow", "table=1,ip,actions=drop"):                     "OFPFMFC_BAD_TABLE_ID",
			ofctl("add-flow", "check_overlap,priority=1,ip,actions=drop"):    "OFPFMFC_OVERLAP",
			ofctl("add-group", "group_id=1,type=all,bucket=output:eth1"):     "OFPGMFC_OUT_OF_GROUPS",
			ofctl("add-meter", "meter=1,kbps,band=type=drop,rate=1"):         "OFPMMFC_OUT_OF_METERS",
			ofctl("mod-port", "eth1", "down"):                                "OFPPMFC_BAD_CONFIG",
			ofctl("dump-groups"):                                             "OFPBRC_BAD_STAT",
		} {
			r.await(command, want)
		}
		check("0", "1", "6", "8", "13", "14", "19", "21")

		// An agent that restarts is given everything again.
		agent.stop()
		agent = newAgent(t, "@sdn")
		agent.await(rules...)
		r.run(ofctl("mod-flows", "cookie=0x11/-1,actions=output:ethx"), ofctl("del-flows", "tcp"), ofctl("--strict del-flows", "priority=4,ip,nw_dst=10.0.0.1"))
		agent.await("1 10.0.0.0/24 ethx", rules[2])
		// A mask on a port is beyond the standard, and so beyond tshark.
		r.run(ofctl("del-flows"), ofctl("add-flow", "priority=5,tcp,tp_dst=0x1000/0xf000,actions=drop"))
		agent.await("5 0.0.0.0/0 proto tcp dport 4096-8191 drop")
		r.run(ofctl("add-flow", "priority=5,tcp,tp_dst=0x1000/0xf000,hard_timeout=1,actions=drop"))
		agent.await()
	})
}

func TestOsKenProgramsASwitchInBand(t *testing.T) {
	isolated(t, func(t *testing.T, root router) {
		leaf, feed := newRouter(t), filepath.Join(t.TempDir(), "feed")
		root.wire("eth1", leaf)
		// The controller's address is one that its router has anyway.
		root.run("ip address add 10.255.0.1/32 dev lo", "sysctl -w net.ipv4.conf.all.rp_filter=1")
		check, agent := root.capture("eth1"), newAgent(t, feed)
		app := root.spawn(root.command("env", "PYTHONDONTWRITEBYTECODE=1", nettest.Program(t, "osken-manager"), "--ofp-listen-host", "10.255.0.1", "--ofp-tcp-listen-port", "6653", "testdata/app.py"))
		root.start(sdn.SwitchOptions{Name: "root", Controller: controller, Hello: time.Second})
		options := sdn.SwitchOptions{Name: "leaf", Controller: controller, Feed: feed, Hello: time.Second}
		first := leaf.start(options)
		app.await(`leaf: LLDP from root by eth1`)
		app.await(`leaf: flow 0x2a expired`)
		agent.await("10 10.0.0.0/24 proto udp dport 53 eth1")
		check("0", "5", "6", "10", "11", "13", "14", "18", "19", "21")

		_ = first.stop(syscall.SIGKILL) // It dies of that.
		leaf.start(options)
		app.await(`leaf: flow 0x2a expired.*leaf: flow 0x2a expired`)
		_ = app.stop(syscall.SIGKILL)
		agent.await("10 10.0.0.0/24 proto udp dport 53 eth1")
		if agent.stop(); agent.emptied {
			t.Error("the switch proposed an empty FIB as it restarted")
		}
	})
}
