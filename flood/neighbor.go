package flood

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
)

const (
	// lostShown and strangerShown are how long such rows outlast their news.
	lostShown     = 10 * time.Minute
	strangerShown = 10 * time.Second
)

// A State is how things stand with a neighbour on one link.
type State string

// The states. Only StateUp carries messages.
const (
	// StateUp means that each side hears and believes the other.
	StateUp State = "up"
	// StateOneWay means that we hear the neighbour, but it does not accept us.
	StateOneWay State = "one-way"
	// StateLost means that the neighbour fell silent, or the link went down.
	StateLost State = "lost"
	// StateWrongKey means that frames under this name fail authentication.
	StateWrongKey State = "wrong-key"
	// StateUnknownVersion means that frames under this name are of another version.
	StateUnknownVersion State = "unknown-version"
	// StateDuplicateName means that the sender has our name, or another neighbour's.
	StateDuplicateName State = "duplicate-name"
)

// A Source is a measure of a link's quality.
type Source string

// The sources.
const (
	// SourceHellos is the share of the neighbour's last 32 hellos that arrived.
	SourceHellos Source = "hellos"
	// SourceRadio is the strength of the neighbour's signal.
	SourceRadio Source = "radio"
	// SourceFeed is what [Node.Report] was told.
	SourceFeed Source = "feed"
	// SourceDrops is what the kernel or the radio failed to deliver.
	SourceDrops Source = "drops"
	// SourceNeighbor is the worst of these at the other end.
	SourceNeighbor Source = "neighbor"
)

// A Neighbor describes one router as heard on one link. With StateWrongKey and
// StateUnknownVersion the name and the address are mere claims.
type Neighbor struct {
	Name  ident.Router
	Link  ident.IfIndex
	MAC   netif.MAC
	State State
	// Quality runs from 0 to 1. It is the worst that either end measures, and
	// Source says which measure that is.
	Quality float64
	Source  Source
	// Weak and Unsteady are as in [Link].
	Weak, Unsteady bool
	// Moving means that the neighbour's links churn.
	Moving bool
	// Shared means that the link is treated as a shared medium.
	Shared bool
	// Since is when the state began.
	Since, LastHeard time.Time
	// Addrs holds the neighbour's addresses on this link.
	Addrs []netip.Addr
}

// Neighbors returns one row for each link and name, sorted by name and then link.
func (n *Node) Neighbors(now time.Time) []Neighbor {
	var rows []Neighbor
	for _, p := range n.ports {
		rows = n.appendRows(rows, now, p)
	}
	order := func(a, b Neighbor) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Link, b.Link)) }
	slices.SortStableFunc(rows, order)
	return slices.CompactFunc(rows, func(a, b Neighbor) bool { return order(a, b) == 0 })
}

// appendRows appends all that p knows. Of the rows for one name, the one that
// should be shown comes first.
func (n *Node) appendRows(rows []Neighbor, now time.Time, p *port) []Neighbor {
	for _, state := range [...]State{StateUp, StateDuplicateName, StateOneWay} {
		for _, a := range p.live {
			if a.state() == state {
				row := a.row(state)
				row.Quality, row.Source = n.quality(now, a)
				row.Weak, row.Unsteady, row.Moving, row.Shared = a.weak(), n.unsteady(a), a.moving, p.shared
				rows = append(rows, row)
			}
		}
	}
	for _, s := range p.strangers {
		if !n.forgotten(now, s) {
			rows = append(rows, s)
		}
	}
	for _, c := range p.candidates {
		// One hello alone may be a recording, or a handshake under way.
		if c.hellos > 1 && c.name != n.name {
			rows = append(rows, Neighbor{Name: c.name, Link: p.index, MAC: c.mac, State: StateOneWay, Since: c.since, LastHeard: c.heard})
		}
	}
	for _, a := range slices.Backward(p.past) {
		if now.Sub(a.since) < lostShown && a.name != n.name {
			rows = append(rows, a.row(StateLost))
		}
	}
	return rows
}

func (a *adjacency) state() State {
	switch {
	case a.peer == nil:
		return StateDuplicateName
	case a.twoWay:
		return StateUp
	default:
		return StateOneWay
	}
}

func (a *adjacency) row(state State) Neighbor {
	return Neighbor{
		Name: a.name, Link: a.port.index, MAC: a.mac, State: state,
		Since: a.since, LastHeard: a.heard, Addrs: slices.Clone(a.addrs),
	}
}

// noteStranger records the sender of a frame that cannot be authenticated,
// unless it claims the name of a live neighbour.
func (p *port) noteStranger(now time.Time, f *wire.Frame, state State) {
	if f.Name == "" || slices.ContainsFunc(p.live, func(a *adjacency) bool { return a.name == f.Name }) {
		return
	}
	row := Neighbor{Name: f.Name, Link: p.index, MAC: f.Src, State: state, Since: now, LastHeard: now}
	if i := slices.IndexFunc(p.strangers, func(s Neighbor) bool { return s.Name == f.Name }); i >= 0 {
		if p.strangers[i].State == state {
			row.Since = p.strangers[i].Since
		}
		p.strangers = slices.Delete(p.strangers, i, i+1)
	}
	p.strangers = appendBounded(p.strangers, row)
}

func (n *Node) forgotten(now time.Time, stranger Neighbor) bool {
	return now.Sub(stranger.LastHeard) > max(strangerShown, missedHellos*n.hello)
}
