package datapath

import (
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/inband"
	of "github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/nettest"
)

func TestRoles(t *testing.T) {
	r := newRig(t, inband.None)
	r.connect(2, false)
	role := func(id ConnID, role of.Role, generation uint64) []of.Message {
		return r.askBy(id, of.RoleRequest{Role: role, Generation: generation})
	}
	r.expect("master", role(1, of.RoleMaster, ^uint64(0)), []of.RoleReply{{Role: of.RoleMaster, Generation: ^uint64(0)}})
	r.expect("across the wrap", role(2, of.RoleMaster, 1), []of.RoleReply{{Role: of.RoleMaster, Generation: 1}})
	r.expect("deposed", role(1, of.RoleNoChange, 0), []of.RoleReply{{Role: of.RoleSlave, Generation: 1}})
	r.expect("stale", refusalIn(role(1, of.RoleMaster, 0)), of.RoleStale)
	r.expect("no role", refusalIn(role(1, 9, 2)), of.RoleBadRole)
	r.expect("a slave's flow", refusalIn(r.ask(add(0, nil))), of.IsSlave)

	r.askBy(2, add(0, nil, to(of.PortController)))
	stir := func(ports []Port) []int {
		r.pass(1, inband.Packet{EtherType: of.EtherLLDP}.Marshal())
		r.SetPorts(r.now, ports)
		return []int{len(r.news(1)), len(r.news(2))}
	}
	r.expect("a slave hears only of ports", stir(threePorts()[:2]), []int{1, 2})
	r.askBy(2, of.SetAsync{})
	r.expect("and a master only what it asks for", stir(threePorts()), []int{1, 0})
}

func TestPeersThatAreSilentOrForeignAreDropped(t *testing.T) {
	r := newRig(t, inband.Reactive)
	r.Connect(r.now, 2, false)
	r.expect("OpenFlow 1.0", refusalIn(r.askBy(2, of.Hello{Version: 1})[1:]), of.HelloIncompatible)
	r.Connect(r.now, 3, false)
	r.connect(4, true)
	for range 20 {
		r.wait(time.Second)
		r.expect("probe", r.askBy(4, of.EchoReply{}), []of.EchoRequest{{}})
	}
	for range 5 {
		r.wait(3 * time.Second)
		r.Progress(r.now, 4)
	}
	r.expect("closed", r.closed, []ConnID{2, 3})
	r.wait(4 * time.Second)
	r.expect("closed once the controller is silent", r.closed, []ConnID{2, 3, 4})
}

func TestIdentityAndItsChanges(t *testing.T) {
	r := newRig(t, inband.Reactive)
	prefixes := []netip.Prefix{netip.MustParsePrefix("10.0.0.2/32")}
	r.SetPrefixes(prefixes)
	var id inband.Identity
	r.expect("error", id.Merge(r.ask(inband.Request(inband.TypeIdentity))[0].(of.ExperimenterReply)), nil)
	r.expect("identity", id, inband.Identity{Name: "b", Address: self.Addr(), Prefixes: prefixes, Weights: map[of.PortNo]uint32{1: 1, 2: 1, 3: 1}})
	r.SetPrefixes(nil)
	r.expect("news", r.news(1), []of.Experimenter{{Experimenter: inband.Experimenter, Type: inband.TypeChanged}})
}

func TestNoSampleIsMetWithSilence(t *testing.T) {
	// These are carried out, or are themselves answers.
	quiet := regexp.MustCompile(`hello|echo_reply|error_msg|set_config|set_async|table_mod|packet_out`)
	files, _ := filepath.Glob(nettest.Data(t, "openflow13/packets/*.packet"))
	if len(files) < 100 {
		t.Fatalf("found %d samples", len(files))
	}
	for _, file := range files {
		raw, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		r := newRig(t, inband.None)
		r.Message(r.now, 1, raw)
		answer := r.news(1)
		if (len(answer) == 0) != quiet.MatchString(filepath.Base(file)) || len(r.closed) > 0 || len(r.fib()) > 0 {
			t.Errorf("%s: answered %+v, closed %v, and proposes %v", filepath.Base(file), answer, r.closed, r.fib())
		}
	}
}
