package conform

import (
	"cmp"
	"slices"
	"time"
)

// port is a port that is up, and the advertisement service on it.
type port struct {
	number  Port
	link    nonce
	counter uint64
	// A new neighbour must echo challenge, which shows that it is no recording.
	challenge, heard nonce
	peer             *peer
	nextAdv          time.Time
	replies          int       // sent since the last periodic adv
	sharedUntil      time.Time // set while several switches answer on the port
	timeouts         int       // of requests, since the switch was last active
}

// peer is the switch at the other end of a link.
type peer struct {
	id       ID
	link     nonce
	counter  uint64
	expires  time.Time
	answered nonce // the challenge by which it became known
	session  nonce // zero unless it offers a way to the controller
	rank     uint8
}

func (s *Switch) findPort(n Port) (int, bool) {
	return slices.BinarySearchFunc(s.ports, n, func(p *port, n Port) int { return cmp.Compare(p.number, n) })
}

// usable returns a port if it may carry the ICF.
func (s *Switch) usable(now time.Time, n Port) *port {
	i, ok := s.findPort(n)
	if !ok || s.ports[i].peer == nil || now.Before(s.ports[i].sharedUntil) {
		return nil
	}
	return s.ports[i]
}

// resetPort forgets a port's neighbour. The new link nonce makes a neighbour
// that still hears us forget us too.
func (s *Switch) resetPort(now time.Time, p *port) {
	s.closePort(p)
	*p = port{number: p.number, link: s.keys.nonce(), challenge: s.keys.nonce(), nextAdv: now, sharedUntil: p.sharedUntil}
}

// closePort says a last word, for a link that has failed in one direction only.
func (s *Switch) closePort(p *port) {
	known := p.peer != nil
	if s.dropPeer(p); known && s.state != Suspended {
		s.advertise(p)
	}
}

func (s *Switch) dropPeer(p *port) {
	if p == s.parent {
		s.unregister()
	}
	if p.peer == nil {
		return
	}
	p.peer, s.tableChanged = nil, true
	for id, n := range s.downstream {
		if n == p.number {
			delete(s.downstream, id)
		}
	}
}

func (s *Switch) send(p *port, f frame) {
	p.counter++
	f.link, f.counter = p.link, p.counter
	s.out = append(s.out, Output{p.number, s.keys.seal(f)})
}

// advertise offers a way to the controller to any neighbour but the parent.
func (s *Switch) advertise(p *port) {
	m := message{kind: adv, subject: s.keys.id, challenge: p.challenge, echo: p.heard}
	if s.relays() && p != s.parent && p.peer != nil {
		m.session, m.rank = s.session, s.rank
	}
	s.send(p, frame{message: m})
}

// advertiseAll makes the current step end with an adv on every port.
func (s *Switch) advertiseAll() {
	for _, p := range s.ports {
		p.nextAdv = time.Time{}
	}
}

func (s *Switch) sendAdvs(now time.Time) {
	for _, p := range s.ports {
		if p.number != Local && !now.Before(p.nextAdv) {
			p.nextAdv, p.replies = now.Add(advInterval), 0
			s.advertise(p)
		}
	}
}

// sent reports whether a frame is of the peer's present link, whether new or old.
func (n *peer) sent(f *frame) bool { return n != nil && n.id == f.from && n.link == f.link }

// admit reports whether a frame is the neighbour's and new, and notes it.
func (p *port) admit(now time.Time, f *frame) bool {
	if !p.peer.sent(f) || f.counter <= p.peer.counter {
		return false
	}
	p.peer.counter, p.peer.expires = f.counter, now.Add(advHold)
	return true
}

func (s *Switch) receiveAdv(now time.Time, p *port, f *frame) {
	known := p.peer.sent(f)
	fresh := !known && f.echo == p.challenge
	// Only a live second switch shows that a medium is shared, but any adv keeps it so.
	if p.peer != nil && p.peer.id != f.from && (fresh || f.echo == p.peer.answered || now.Before(p.sharedUntil)) {
		p.sharedUntil = now.Add(advHold)
	}
	if fresh {
		s.dropPeer(p)
		p.peer, p.challenge, s.tableChanged = &peer{id: f.from, link: f.link, answered: f.echo}, s.keys.nonce(), true
	}
	if p.admit(now, f) {
		if p == s.parent && f.session != p.peer.session {
			s.unregister()
		}
		p.peer.session, p.peer.rank = f.session, f.rank
	} else if known {
		return
	}
	answer := !known || f.challenge != p.heard
	p.heard = f.challenge
	if answer && p.replies < advReplies {
		p.replies++
		s.advertise(p)
	}
}

// neighbors returns the neighbour table in the order of the ports.
func (s *Switch) neighbors() (table []Neighbor) {
	for _, p := range s.ports {
		if p.peer != nil {
			table = append(table, Neighbor{p.peer.id, p.number})
		}
	}
	return table
}
