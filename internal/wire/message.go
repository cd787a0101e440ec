// Package wire holds the messages that agents exchange, and their encoding.
// They travel in order and exactly once within a session between two neighbours;
// docs/protocol.md gives their meaning and their bytes.
package wire

import (
	"iter"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
)

// A Message is one of the pointer types of this package.
type Message interface {
	encode(w *writer)
}

// An Addressed message is for one neighbour.
type Addressed struct {
	To      ident.Router
	Message Message
}

// An Entry gives the packets of a box a value.
type Entry[V comparable] struct {
	Box   headerspace.Box
	Value V
}

// Batches yields entries as many at a time as one message may hold, so that a whole
// table is never spelt out at once. The slice is reused.
func Batches[V comparable](entries iter.Seq2[headerspace.Box, V]) iter.Seq[[]Entry[V]] {
	return func(yield func([]Entry[V]) bool) {
		var batch []Entry[V]
		for b, v := range entries {
			if batch = append(batch, Entry[V]{b, v}); len(batch) == MaxBoxes {
				if !yield(batch) {
					return
				}
				batch = batch[:0]
			}
		}
		if len(batch) > 0 {
			yield(batch)
		}
	}
}

// Paths is the update (n, HS_aff, P): where one plane now takes some packets from
// the sender.
type Paths struct {
	Plane   ident.Plane
	Entries []Entry[paths.Path]
}

// Offers says where the sender's installed routes now take some packets.
type Offers struct {
	Entries []Entry[Offer]
}

// An Offer is a composed path.
type Offer struct {
	Path paths.Path
	// Held marks a path that some router on it keeps for the grace time only.
	// Nobody may move onto it.
	Held bool
	// Weakness is that of a path that delivers.
	Weakness paths.Weakness
	// WeakPlanes names the planes whose own path from the sender is weak.
	WeakPlanes paths.Planes
	// Movers comes with a path that ends at a failed link. It names the routers
	// that have lately moved onto that link, whose old paths may still be about.
	Movers ident.Group
}

// A Phase is the part that a Probe plays in a handshake.
type Phase uint8

// The phases, numbered as on the wire.
const (
	// Ask travels down the path.
	Ask Phase = iota
	// Confirm travels back up from the end.
	Confirm
	// Refuse travels back up from a router that objects.
	Refuse
)

// A Probe asks whether some packets really take a path, and carries the answer.
type Probe struct {
	Phase Phase
	ID    uint64
	// Path starts with the asker.
	Path paths.Path
	// Movers names the routers whose packets would come along with the asker's.
	Movers ident.Group
	Boxes  []headerspace.Box
}

// A Stage is the part that a Claim message plays.
type Stage uint8

// The stages, numbered as on the wire. Those that travel down the path are even.
const (
	// Release ends a claim.
	Release Stage = iota
	// Broken tells the ingress that its claim may no longer stand.
	Broken
	// Prepare asks each router whether it can adopt the claim.
	Prepare
	// Ready says that all can.
	Ready
	// Commit says that the ingress still wants it.
	Commit
	// Done has each router adopt it, from the far end backwards.
	Done
	// Remind tells a neighbour that has restarted of a claim that leads to it.
	Remind
	// Reject says that some router cannot.
	Reject
)

// A Claim binds some packets to one whole path.
type Claim struct {
	Terms
	Boxes []headerspace.Box
}

// Terms is all of a Claim but its packets.
type Terms struct {
	Stage Stage
	ID    uint64
	// Path starts with the ingress.
	Path paths.Path
	// Plane is the one that the ingress took the path from, or "" for repair.
	Plane ident.Plane
	// Alters, with Prepare and Ready, means that some router would have to change
	// its next hop.
	Alters bool
	// Dead, with Broken, means that the claim is gone for certain.
	Dead bool
	// Rival, with Reject and Broken, is the ingress whose claim is in the way.
	Rival ident.Router
}

// Neighbor returns the router to which self passes the message, or "" if none.
func (t Terms) Neighbor(self ident.Router) ident.Router {
	if t.Stage%2 == 0 {
		return t.Path.After(self)
	}
	return t.Path.Before(self)
}

// A Version orders the records of one owner.
type Version struct {
	Seq uint64
	// Boot differs for each start of the owner's agent.
	Boot uint64
}

// Owned says which prefixes a router delivers.
type Owned struct {
	Router  ident.Router
	Version Version
	// Policy is the digest of the router's policy.
	Policy uint64
	// Life is how long the record holds unless a newer one comes.
	Life time.Duration
	// Whole means that Add is the whole list. Otherwise Add and Remove apply to
	// the version just before.
	Whole       bool
	Add, Remove []netip.Prefix
}

// WantOwned asks a neighbour for the whole record of a router.
type WantOwned struct {
	Router ident.Router
}
