package sim

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/rfc5444"
	"github.com/magnalium/magnalium/olsr/internal/router"
)

// everyKindOfPacket returns the traffic of a network with shared media, lost links,
// default routes and split TCs that withdraw networks.
func everyKindOfPacket(key []byte) []datagram {
	c := defaults()
	c.Key = key
	n, r := ring(1, 5, c), rand.New(rand.NewPCG(1, 1))
	for _, e := range n.Join(n.Nodes[:4]...).Ends {
		e.Cost = metric.Link(1 + r.IntN(1e6))
	}
	n.Nodes[1].Networks = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	many := n.Nodes[0]
	for i := range 300 {
		many.Networks = append(many.Networks,
			netip.PrefixFrom(netip.AddrFrom4([4]byte{12, byte(i >> 8), byte(i), 0}), 24),
			netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(13 + i%3), byte(r.Int()), byte(r.Int()), byte(r.Int())}), 12+r.IntN(21)).Masked(),
			netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 1, byte(r.Int()), byte(r.Int()), byte(r.Int()), 15: 1}), []int{32, 48, 128}[i%3]).Masked())
	}
	var sent []datagram
	n.Tap = func(_ *End, p router.Packet) {
		sent = append(sent, datagram{at: n.Now, source: p.Source, payload: p.Data})
	}
	n.Start()
	n.Run(3 * time.Second)
	n.Media[0].SetCarrier(false)
	n.Nodes[3].Stop()
	many.Networks = many.Networks[:800]
	many.Reconfigure()
	n.Run(7 * time.Second)
	return sent
}

// fields gives the message types and the addresses of a packet, as tshark prints them.
func fields(t *testing.T, payload []byte) string {
	p, err := rfc5444.ParsePacket(payload)
	if err != nil {
		t.Fatal(err)
	}
	var types, addrs []string
	for m, err := range p.Messages() {
		types = append(types, fmt.Sprint(m.Type))
		if err == nil {
			err = m.Attributes(func(p netip.Prefix, _ rfc5444.TLV) { addrs = append(addrs, p.Addr().String()) })
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return strings.Join(types, ",") + " " + distinct(addrs)
}

func distinct(words []string) string {
	set := map[string]bool{}
	for _, w := range words {
		set[w] = true
	}
	return fmt.Sprint(set)
}

func TestTsharkDissectsAllThatIsSent(t *testing.T) {
	t.Parallel()
	tshark, file := nettest.Program(t, "tshark"), filepath.Join(t.TempDir(), "sent.pcap")
	sent := append(everyKindOfPacket(nil), everyKindOfPacket([]byte("a key of sixteen"))...)
	writePcap(t, file, sent)
	out, err := exec.CommandContext(t.Context(), tshark, "-n", "-r", file, "-T", "fields", "-e", "_ws.expert.message", "-e", "_ws.malformed",
		"-e", "packetbb.msg.type", "-e", "packetbb.msg.addr.value4", "-e", "packetbb.msg.addr.value6").Output()
	lines := strings.Split(strings.TrimSuffix(string(out), "\n"), "\n")
	if err != nil || len(lines) != len(sent) {
		t.Fatalf("%d lines for %d packets: %v", len(lines), len(sent), err)
	}
	for i, line := range lines {
		f := strings.Split(line, "\t")
		if f[0]+f[1] != "" {
			t.Fatalf("packet %d, %x: %s %s", i+1, sent[i].payload, f[0], f[1])
		}
		got := f[2] + " " + distinct(strings.FieldsFunc(f[3]+f[4], func(r rune) bool { return r == ',' }))
		if want := fields(t, sent[i].payload); got != want {
			t.Fatalf("packet %d, %x: tshark reads\n%s, not\n%s", i+1, sent[i].payload, got, want)
		}
	}
	t.Logf("%d packets", len(sent))
}
