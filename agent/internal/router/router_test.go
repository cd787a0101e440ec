package router

import (
	"net/netip"
	"testing"
	"time"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/wire"
)

var fromB = flood.Session{Neighbor: "b"}

func hear(r *Router, payload []byte) Output {
	r.Handle(time.Time{}, flood.Event{Kind: flood.Message, Session: fromB, Payload: payload})
	return r.Settle(time.Time{})
}

func TestOnlyAMalformedMessageEndsASession(t *testing.T) {
	r := newRing(4)
	r.settle()
	if out := hear(r[0], []byte{99}); len(out.Resets)+len(out.Routes) > 0 || r[0].Counters().Unknown != 1 {
		t.Errorf("a message of a later release gave %+v and %+v, want it counted and skipped", out, r[0].Counters())
	}
	if out := hear(r[0], []byte{1}); len(out.Resets) != 1 || out.Resets[0] != fromB || r[0].Counters().Malformed != 1 {
		t.Errorf("a truncated message gave %+v and %+v, want it counted and the session reset", out, r[0].Counters())
	}
}

// FuzzNeighbor has a neighbour that holds the key say anything at all. The router
// must come through, and go on saying only what others can read.
func FuzzNeighbor(f *testing.F) {
	toC := []headerspace.Box{headerspace.To(netip.MustParsePrefix("20.0.4.0/24"))}
	through, to := paths.New(paths.Delivered, "b", "a", "d", "c"), paths.New(paths.Delivered, "a", "b", "c")
	for stage := range wire.Reject + 1 {
		for _, path := range []paths.Path{through, to} {
			f.Add(wire.Encode(&wire.Claim{Terms: wire.Terms{Stage: wire.Prepare, Path: path}, Boxes: toC}),
				wire.Encode(&wire.Claim{Terms: wire.Terms{Stage: stage, Path: path}, Boxes: toC}))
		}
	}
	f.Add(wire.Encode(&wire.Offers{Entries: []wire.Entry[wire.Offer]{{Box: toC[0], Value: wire.Offer{Path: paths.New(paths.LinkDown, "b")}}}}),
		wire.Encode(&wire.Probe{Path: through, Boxes: toC}))
	f.Add(wire.Encode(&wire.Owned{Router: "x", Life: time.Hour, Whole: true, Add: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}}),
		wire.Encode(&wire.Paths{Plane: "left", Entries: []wire.Entry[paths.Path]{{Box: headerspace.IPv4.All(), Value: through}}}))

	f.Fuzz(func(t *testing.T, first, second []byte) {
		r := newRing(4)
		settings := r[0].settings
		settings.Policy = []policy.Requirement{{Name: "p", From: []ident.Router{"a", "b"}, Via: []ident.Router{"c"}, Symmetric: true}}
		r[0].Configure(time.Time{}, settings)
		r.settle()
		for _, out := range []Output{hear(r[0], first), hear(r[0], second), r[0].Settle(time.Time{}.Add(time.Hour))} {
			for _, m := range out.Messages {
				if _, err := wire.Decode("a", m.Payload); err != nil {
					t.Fatalf("the router sent %x: %v", m.Payload, err)
				}
			}
		}
	})
}
