package acceptance

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mdlayher/packet"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
)

const (
	etherType = 0x88b5
	// The offsets of a frame's version and type, and the types.
	versionAt, typeAt     = 14, 15
	helloFrame, dataFrame = 1, 3
)

func (n network) frameSocket(router string) *packet.Conn {
	n.t.Helper()
	return labtest.Listen(n.t, n.Lab, router, packet.Raw, etherType)
}

func TestBadFramesAreCountedAndChangeNothing(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{Hello: 2 * slowHello})
		atA, atB := n.frameSocket("a"), n.frameSocket("b")

		// Were the recording believed, it would bring back a prefix that a has given up.
		extra := netip.MustParsePrefix("192.0.2.1/32")
		must(t, n.PutRoute("b", "static", extra, "a"))
		n.own("a", extra)
		n.awaitTrace("b", "dst=192.0.2.1", "delivered")
		var recording [][]byte
		must(t, atB.SetReadDeadline(time.Now().Add(patience)))
		for seen := map[byte]bool{}; !seen[helloFrame] || !seen[dataFrame]; {
			frame := make([]byte, 2000)
			size, _, err := atB.ReadFrom(frame)
			must(t, err)
			recording, seen[frame[typeAt]] = append(recording, frame[:size]), true
		}
		n.reload("a", func(c *lab.Config) { c.Prefixes = c.Prefixes[:2] })
		n.awaitTrace("b", "dst=192.0.2.1", "dropped")
		n.settle("b", "a", "delivered by static: b a; static ok; backup ok;")
		n.awaitRest()

		state := func() string {
			return n.installed("b") + n.get("b", "/lec") + n.get("b", "/assignments") + n.get("b", "/events") + n.get("b", "/healthz")
		}
		before, tr := state(), n.traffic("b", "a")
		for _, c := range []struct {
			reason string
			change func([]byte) []byte
		}{
			{"replayed", func(f []byte) []byte { return f }},
			{"truncated", func(f []byte) []byte { return f[:len(f)-1] }},
			{"truncated", func(f []byte) []byte { return f[:typeAt+1] }},
			{"unauthenticated", func(f []byte) []byte { f[len(f)-1] ^= 1; return f }},
			{"unauthenticated", func(f []byte) []byte { f[len(f)/2] ^= 0x80; return f }},
			{"unknown-version", func(f []byte) []byte { f[versionAt]++; return f }},
		} {
			series := fmt.Sprintf("frames_dropped_total{reason=%q}", c.reason)
			count := n.metric("b", series)
			for _, frame := range recording {
				_, err := atA.WriteTo(c.change(slices.Clone(frame)), &packet.Addr{HardwareAddr: frame[:6]})
				must(t, err)
			}
			n.awaitMetric("b", series, count+float64(len(recording)))
		}
		tr.lostNothing()
		if after := state(); after != before {
			t.Errorf("before:\n%s\nafter:\n%s", before, after)
		}
	})
}

func TestWrongKeyIsShown(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{Hello: quickHello, Grace: new(time.Duration(0))})
		newKey := func(c *lab.Config) { c.KeyFile = labtest.File(t, "key", strings.Repeat("k", 32)) }
		n.reload("b", newKey)
		for _, r := range []string{"a", "b"} {
			n.eventually(func() error {
				return contains(n.magnalium(r, "show", "neighbors").stdout, " wrong-key ", "the wrong key")
			})
		}
		must(t, contains(n.magnalium("a", "show", "neighbors", "--json").stdout, `"name":"b"`, `"state":"wrong-key"`))
		n.awaitText("a", "/healthz", "neighbour b on eth1: wrong-key")
		n.settle("a", "b", "dropped")

		n.reload("a", newKey)
		n.settle("a", "b", "delivered by static")
		n.awaitText("a", "/healthz", `"status":"ok"`)
	})
}
