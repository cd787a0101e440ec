package flood

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/moment"
	"github.com/magnalium/magnalium/internal/netif"
)

const (
	// challengeLife is how long a challenge is sent before a new one is drawn.
	// Its echo is good for twice as long.
	challengeLife = 5 * time.Second
	// challengeRetries is how often a challenge is repeated for each frame heard.
	challengeRetries = 3
)

// A contact is a port of another router, and what we owe it.
type contact struct {
	name     ident.Router
	id       wire.PortID
	mac      netif.MAC
	interval time.Duration
	heard    time.Time

	// greet means that a greeting is due, with echo if that is not zero.
	greet bool
	echo  wire.Nonce
	limit limiter
}

func (c *contact) sent(f *wire.Frame) bool { return c.id == f.From && c.name == f.Name }

// A candidate is a sender whose frames are authentic but may be recordings.
// Nothing that it says is believed until it echoes our challenge.
type candidate struct {
	contact
	since   time.Time
	counter uint64
	hellos  int

	nonce   wire.Nonce
	drawn   time.Time
	retries int
	retryAt time.Time
}

// screen handles a frame from a sender that is not an adjacency. It returns a
// new adjacency if the frame proves itself fresh.
func (n *Node) screen(now time.Time, p *port, f *wire.Frame) *adjacency {
	i := slices.IndexFunc(p.candidates, func(c *candidate) bool { return c.sent(f) })
	var c *candidate
	if i >= 0 {
		c = p.candidates[i]
	}
	proves := c != nil && f.Type == wire.Greeting && f.Echo == c.nonce && now.Sub(c.drawn) <= 2*challengeLife
	switch {
	case n.outdated(p, f), !proves && c != nil && !follows(f.Counter, c.counter):
		n.counters.Replayed++
	case len(p.live) == maxPerLink:
		n.counters.Crowded++
	case proves:
		p.candidates = slices.Delete(p.candidates, i, i+1)
		return n.admit(now, p, c, f)
	default:
		n.counters.Unproven++
		if f.Type != wire.Data {
			n.challenge(now, p, c, f)
		}
	}
	return nil
}

// outdated reports whether f is older than what its sender is known to have
// sent, on this link or another.
func (n *Node) outdated(on *port, f *wire.Frame) bool {
	for _, p := range n.ports {
		if a := findSender(p.past, f); a != nil && !follows(f.Counter, a.window.newest) {
			return true
		}
		// Two of our ports on one medium each get the latest hello.
		if a := findSender(p.live, f); a != nil && p != on && f.Type == wire.Hello && int32(f.Beacon.Seq-a.history.seq) < 0 {
			return true
		}
	}
	return false
}

// challenge makes a challenge due to the sender of f, whose candidate may be nil.
func (n *Node) challenge(now time.Time, p *port, c *candidate, f *wire.Frame) {
	if c == nil {
		c = &candidate{contact: contact{name: f.Name, id: f.From}, since: now}
		p.candidates = appendBounded(p.candidates, c)
	}
	if c.nonce == 0 || now.Sub(c.drawn) > challengeLife {
		c.nonce, c.drawn = wire.Nonce(n.draw()), now
	}
	c.mac, c.interval, c.heard, c.counter = f.Src, f.Beacon.Interval, now, f.Counter
	c.greet, c.retries, c.retryAt = true, challengeRetries, now.Add(retryGap(c.interval)+p.slack())
	if f.Type == wire.Hello {
		c.hellos++
	} else {
		c.echo = f.Challenge
	}
}

// appendBounded appends to one of a port's tables, dropping the oldest entry if it is full.
func appendBounded[E *candidate | *adjacency | Neighbor](table []E, e E) []E {
	if len(table) == maxPerLink {
		table = slices.Delete(table, 0, 1)
	}
	return append(table, e)
}

func (p *port) tickCandidates(now time.Time) {
	p.candidates = slices.DeleteFunc(p.candidates, func(c *candidate) bool {
		return now.Sub(c.heard) > max(missedHellos*c.interval, challengeLife)
	})
	for _, c := range p.candidates {
		if c.retries > 0 && !now.Before(c.retryAt) {
			c.retries--
			c.greet, c.retryAt = true, now.Add((retryGap(c.interval)+p.slack())<<(challengeRetries-c.retries))
		}
	}
}

// deadline returns the earlier of at and the time when c next needs attention.
func (c *candidate) deadline(at time.Time, p *port) time.Time {
	if c.greet {
		at = moment.Earlier(at, later(c.limit.next(), p.turn))
	}
	if c.retries > 0 {
		at = moment.Earlier(at, c.retryAt)
	}
	return at
}

func (n *Node) sendChallenge(now time.Time, p *port, c *candidate) {
	if c.greet && n.mayPrompt(now, p, &c.limit, retryGap(c.interval)) {
		f := n.greeting(p, &c.contact)
		f.Challenge = c.nonce
		c.greet = false
		n.emit(now, p, &f)
	}
}

func (n *Node) greeting(p *port, c *contact) wire.Frame {
	return wire.Frame{
		Dst: c.mac, Type: wire.Greeting, To: c.id, Beacon: n.beacon(p), Flags: n.flags(), Echo: c.echo,
		LinkAddrs: p.addrs, RouterAddrs: n.addrs,
	}
}
