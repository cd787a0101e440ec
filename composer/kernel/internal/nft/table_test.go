package nft

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

var must = rtnltest.Must

// An operator's tools must be able to save and load a ruleset that holds our table.
func TestNftListsTheTableAndLoadsItAgain(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		program := nettest.Program(t, "nft")
		var d Denials
		for _, dst := range []string{"10.0.0.0/23", "fd00::/61", "10.0.0.1/32", "::/0"} {
			m := headerspace.Match{Dst: netip.MustParsePrefix(dst)}
			m.Src, m.Proto = m.Dst, headerspace.UDP
			for port := range uint16(minSet) {
				m.DPort = headerspace.Ports{First: port + 1, Last: port + 1}
				d.Matches = append(d.Matches, m)
			}
			m.SPort = headerspace.Ports{First: 1024, Last: 65535}
			d.Matches = append(d.Matches, m)
		}
		table, _ := Open(func() {})
		defer table.Close()
		must(t, errors.Join(table.Reassemble(), table.Deny(&d)))
		listing, err := exec.Command(program, "list", "ruleset").CombinedOutput()
		if err != nil || !strings.Contains(string(listing), "udp sport != 1-1023") {
			t.Fatalf("%v:\n%s", err, listing)
		}
		load := exec.Command(program, "-f", "-")
		load.Stdin = strings.NewReader("flush ruleset\n" + string(listing))
		if out, err := load.CombinedOutput(); err != nil {
			t.Errorf("%v: %s\n%s", err, out, listing)
		}
	})
}

// Connection tracking implies reassembly.
func TestFallbackTracksConnections(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		table, _ := Open(func() {})
		defer table.Close()
		must(t, table.reassembleWith(tracking()))
		for _, host := range []string{"127.0.0.1", "::1"} {
			listener, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
			must(t, err)
			conn, err := net.Dial("tcp", listener.Addr().String())
			must(t, err)
			must(t, errors.Join(conn.Close(), listener.Close()))
		}
		if count, err := os.ReadFile("/proc/sys/net/netfilter/nf_conntrack_count"); err != nil || string(count) != "2\n" {
			t.Errorf("%q connections tracked, %v", count, err)
		}
	})
}
