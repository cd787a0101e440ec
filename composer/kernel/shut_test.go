package kernel

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
)

func TestSelectorBeyondTheLastTableFailsClosedAndWaits(t *testing.T) {
	inIPv4(t, func(t *testing.T, r *rig) {
		var changes []route.Change
		for port := range uint16(maxTables) {
			changes = append(changes, route.Change{Match: udpTo("10.2.0.0/16", port+1), Entry: drop})
		}
		last := udpTo(r.dst, 5000)
		r.Apply(append(changes, route.Change{Match: last, Entry: r.forward(r.b)}, route.Change{Match: match(r.cover), Entry: r.forward(r.a)}))
		expect(t, last, "drop")
		expect(t, match(r.cover), "a")
		r.awaitStatus(t, mentions("dport 5000: all 4096 tables"))
		r.set(changes[7].Match, route.Entry{})
		r.awaitStatus(t, healthy)
		expect(t, last, "b")
		expect(t, udpTo(r.dst, 8), "a")
		expect(t, changes[7].Match, "sys")
		if i := slices.IndexFunc(routes(t), func(r netlink.Route) bool { return !Reserved(uint32(r.Table)) }); i >= 0 {
			t.Errorf("%v is outside our tables", routes(t)[i])
		}
	})
}

func TestRefusedSelectorFailsClosedAcrossARestart(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		r.Enforce(Policy{Digest: 7}, []route.Change{{Match: match(r.cover), Entry: r.forward(r.a)}})
		want, bad := state(t), udpTo(r.dst, 65535)
		r.set(bad, r.forward(r.b))
		expect(t, bad, "drop")
		expect(t, match(r.cover), "a")
		r.awaitStatus(t, mentions("rule for table"))
		r.set(bad, route.Entry{})
		awaitState(t, want)
		r.awaitStatus(t, healthy)

		r.set(bad, r.forward(r.b))
		must(t, r.Close())
		if adopted := r.open(t); len(adopted) != 1 || r.Digest() != 0 {
			t.Errorf("adopted %v with digest %d, though an entry is missing", adopted, r.Digest())
		}
		expect(t, bad, "drop")
		r.Enforce(Policy{Digest: 7}, nil)
		awaitState(t, want)
	})
}

func TestDenialBeyondTheLastTableIsLeftToNftables(t *testing.T) {
	inIPv4(t, func(t *testing.T, r *rig) {
		sender, receiver := r.newPeer(t, r.a, r.stranger()), r.newPeer(t, r.b, r.target())
		var denials []headerspace.Match
		for port := range uint16(maxTables + 1) {
			denials = append(denials, udpTo(netip.PrefixFrom(r.target(), 0).String(), port+1))
		}
		r.Enforce(Policy{Deny: denials}, []route.Change{{Match: match(r.dst), Entry: r.forward(r.b)}})
		sender.reaches(t, receiver, 4000, maxTables+2, 1, maxTables, maxTables+1)
		r.awaitStatus(t, mentions("dport 4097: all 4096 tables"))
	})
}
