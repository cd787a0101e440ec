package flood

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/moment"
)

const (
	maxOusted = 8

	// After a reset the next session waits, twice as long each time, until a
	// session has been left alone for forgiveAfter.
	firstHold    = 20 * time.Millisecond
	maxHold      = 5 * time.Second
	forgiveAfter = 30 * time.Second
)

// A peer is one run of a neighbouring router, on however many links.
//
// Each side has an epoch, and a session begins when a side sees its own echoed.
// An epoch serves one session only: whoever ends a session takes a higher one,
// and that ends the session on the other side too.
type peer struct {
	name        ident.Router
	incarnation uint64
	// ousted holds the incarnations that had the name before this one.
	ousted []uint64
	links  []*adjacency
	addrs  []netip.Addr

	ours, theirs uint64
	session      *session

	// held means that no session may begin before heldUntil.
	held      bool
	heldUntil time.Time
	hold      time.Duration
}

// join adds an adjacency to the peer of its name, unless the name is taken. A new
// incarnation is a restart, and ousts the old. If the old one is then heard
// again there are two routers of that name, and it waits until the other has gone.
func (n *Node) join(now time.Time, a *adjacency) {
	r := n.peerNamed[a.name]
	if a.name == n.name || r != nil && slices.Contains(r.ousted, a.incarnation) {
		return
	}
	if r == nil || r.incarnation != a.incarnation {
		next := &peer{name: a.name, incarnation: a.incarnation, ours: n.newEpoch()}
		if r != nil {
			next.ousted = append(r.ousted[max(len(r.ousted)+1-maxOusted, 0):], r.incarnation)
			for len(r.links) > 0 {
				n.lose(now, r.links[0])
			}
			n.settle(now)
		}
		r = next
		n.peers, n.peerNamed[r.name] = append(n.peers, r), r
	}
	a.peer, r.links, n.unsettled = r, append(r.links, a), true
	a.known = a.revision - 1 // The peer may lack the addresses that a has heard.
	a.ask(now)
}

func (n *Node) newEpoch() uint64 {
	n.lastEpoch++
	return n.lastEpoch
}

func (r *peer) epochs() wire.Epochs {
	if r.held {
		return wire.Epochs{Sender: r.ours}
	}
	return wire.Epochs{Sender: r.ours, Receiver: r.theirs}
}

// superseded reports whether data under e belongs to a session that has ended.
func (r *peer) superseded(e wire.Epochs) bool { return e.Receiver != r.ours || e.Sender < r.theirs }

func (r *peer) ask(now time.Time) {
	for _, a := range r.links {
		a.ask(now)
	}
}

// agree applies the epochs of a frame that came over a, and reports whether
// they name the session that is now up.
func (n *Node) agree(now time.Time, a *adjacency, e wire.Epochs) bool {
	r := a.peer
	if e.Sender == 0 || e.Sender < r.theirs {
		return false
	}
	if e.Sender > r.theirs {
		n.end(now, r)
		r.theirs = e.Sender
		a.ask(now)
	}
	if e.Receiver != r.ours || r.held {
		return false
	}
	if r.session == nil {
		n.begin(now, a)
	}
	return true
}

// settle brings sessions into line with their links, and drops peers that have none.
func (n *Node) settle(now time.Time) {
	if !n.unsettled {
		return
	}
	for _, p := range n.ports {
		n.survey(p)
		for _, a := range p.live {
			n.observe(now, a)
		}
	}
	n.reviewMobility(now)
	n.unsettled = false
	n.peers = slices.DeleteFunc(n.peers, func(r *peer) bool {
		n.review(now, r)
		if len(r.links) > 0 {
			return false
		}
		delete(n.peerNamed, r.name)
		return true
	})
}

func (n *Node) review(now time.Time, r *peer) {
	s := r.session
	if s == nil {
		return
	}
	news := n.describe(Changed, r)
	if len(news.Links) == 0 {
		n.end(now, r)
		return
	}
	sound := slices.IndexFunc(r.links, func(a *adjacency) bool { return a.sound })
	if !s.via.sound && sound >= 0 {
		s.via = r.links[sound]
		s.sender.Restart(now)
	} else if !s.via.usable() {
		s.via = r.linkAfter(s.via)
		s.sender.Restart(now)
	}
	if !news.sameNews(&s.told) {
		n.announce(Changed, r)
	}
}

// usableLinks describes the peer's links, in new memory. Ports of the neighbour
// that share a medium make one link.
func (n *Node) usableLinks(r *peer) []Link {
	var links []Link
	for _, a := range r.links {
		if !a.usable() {
			continue
		}
		i, ok := slices.BinarySearchFunc(links, a.port.index, func(l Link, i ident.IfIndex) int { return cmp.Compare(l.Index, i) })
		if !ok {
			links = slices.Insert(links, i, Link{Index: a.port.index, Unsteady: true, Overdue: true})
		}
		links[i].Addrs = sortedSet(append(links[i].Addrs, a.addrs...))
		links[i].Weak, links[i].Unsteady = links[i].Weak || a.weak(), links[i].Unsteady && n.unsteady(a)
		links[i].Overdue = links[i].Overdue && a.overdue
	}
	return links
}

// linkAfter returns the next usable link in turn, or else a.
func (r *peer) linkAfter(a *adjacency) *adjacency {
	start := slices.Index(r.links, a) + 1
	for i := range r.links {
		if next := r.links[(start+i)%len(r.links)]; next.usable() {
			return next
		}
	}
	return a
}

// reset ends a session that has gone wrong, and holds the next one back.
func (n *Node) reset(now time.Time, r *peer) {
	if now.Sub(r.heldUntil) > forgiveAfter {
		r.hold = 0
	}
	r.hold = min(max(2*r.hold, firstHold), maxHold)
	r.held, r.heldUntil = true, now.Add(r.hold)
	n.counters.Resets++
	n.end(now, r)
}

func (r *peer) tick(now time.Time) {
	if r.held && !now.Before(r.heldUntil) {
		r.held = false
		r.ask(now)
	}
	if s := r.session; s != nil && s.sender.Tick(now) {
		s.via = r.linkAfter(s.via)
	}
}

// deadline returns the earlier of at and the time when r next needs attention.
func (r *peer) deadline(at time.Time) time.Time {
	if r.held {
		return moment.Earlier(at, r.heldUntil)
	}
	if r.session != nil {
		if due, ok := r.session.sender.Deadline(); ok {
			return moment.Earlier(at, due)
		}
	}
	return at
}

func (r *peer) busy() bool {
	if r.session == nil {
		return slices.ContainsFunc(r.links, (*adjacency).usable)
	}
	return !r.session.sender.Idle() || r.session.ackVia != nil
}
