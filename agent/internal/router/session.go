package router

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/wire"
)

// maxTables bounds the planes that the neighbours can make us remember.
const maxTables = 4 * MaxPlanes

type session struct {
	flood.Session
	// greeted is false until the neighbour has been sent the whole tables.
	greeted bool
}

// Handle takes an event from the neighbours.
func (r *Router) Handle(now time.Time, e flood.Event) {
	name := e.Session.Neighbor
	if e.Kind == flood.Up {
		r.sessions[name], r.work.resting = &session{Session: e.Session}, false
	}
	if s := r.sessions[name]; s == nil || s.Session != e.Session {
		return
	}
	switch e.Kind {
	case flood.Up, flood.Changed:
		before := r.peers.heardOn(name)
		r.peers, r.neighbors = r.peers.with(name, e), nil
		r.failing = r.failing || r.peers.heardOn(name) < before
	case flood.Down:
		r.end(name)
	case flood.Message:
		if err := r.receive(now, name, e.Payload); err != nil {
			r.counters.Malformed++
			r.fault(fmt.Errorf("starting afresh with %s: %w", name, err))
			r.out.Resets = append(r.out.Resets, e.Session)
			r.end(name)
		}
	}
}

func (r *Router) end(name ident.Router) {
	delete(r.sessions, name)
	r.peers, r.neighbors, r.failing = r.peers.with(name, flood.Event{}), nil, true
	for _, t := range r.tables {
		t.Forget(name)
	}
	r.composer.Forget(name)
}

// receive returns an error if our copy of the neighbour's tables can no longer
// be trusted.
func (r *Router) receive(now time.Time, from ident.Router, payload []byte) error {
	r.counters.Received++
	m, err := wire.Decode(from, payload)
	if errors.Is(err, wire.ErrUnknown) {
		r.counters.Unknown++
		return nil
	}
	switch m := m.(type) {
	case *wire.Paths:
		if r.tables[m.Plane] == nil && len(r.tables) >= maxTables {
			r.fault(fmt.Errorf("plane %s of %s is ignored: %d planes are the limit", m.Plane, from, maxTables))
			return nil
		}
		for _, e := range m.Entries {
			r.composer.TouchHeard(e.Box)
			if e.Value.IsBroken() {
				r.work.hit, r.work.hitAt = append(r.work.hit, e.Box), now
			}
		}
		return r.table(m.Plane).Receive(from, m.Entries)
	case *wire.Offers:
		r.failing = r.failing || slices.ContainsFunc(m.Entries, func(e wire.Entry[wire.Offer]) bool { return e.Value.Path.IsBroken() })
		return r.composer.Receive(from, m)
	case *wire.Turn:
		r.failing = r.failing || m.Path.IsBroken()
		return r.composer.Receive(from, m)
	case *wire.Probe, *wire.Claim, *wire.Detours:
		return r.composer.Receive(from, m)
	case *wire.Owned:
		r.fault(r.owners.Receive(now, from, m))
	case *wire.WantOwned:
		r.owners.Answer(now, from, m)
	}
	return err
}

func (r *Router) send(s *session, payload []byte) {
	if s != nil {
		r.out.Messages = append(r.out.Messages, Message{s.Session, payload})
	}
}

// broadcast tells changes to the neighbours that have had the whole tables.
func (r *Router) broadcast(except ident.Router, m wire.Message) {
	queue := &r.out.Messages
	if _, ok := m.(*wire.Paths); ok {
		queue = &r.bulk
	}
	payload := wire.Encode(m)
	for _, name := range slices.Sorted(maps.Keys(r.sessions)) {
		if s := r.sessions[name]; s.greeted && name != except {
			*queue = append(*queue, Message{s.Session, payload})
		}
	}
}

// greet sends the whole tables to new neighbours. The owners go first, so that no
// path is judged before its destination is known. The offers go last, led by an empty
// message, and so tell the neighbour that it has had all reminders of claims. All of it
// is urgent, which keeps it in that order.
func (r *Router) greet(now time.Time) {
	var fresh []*session
	for _, name := range slices.Sorted(maps.Keys(r.sessions)) {
		if s := r.sessions[name]; !s.greeted {
			s.greeted, fresh = true, append(fresh, s)
		}
	}
	if len(fresh) == 0 {
		return
	}
	toAll := func(m wire.Message) {
		payload := wire.Encode(m)
		for _, s := range fresh {
			r.send(s, payload)
		}
	}
	for _, m := range r.owners.Whole(now) {
		toAll(m)
	}
	for _, name := range slices.Sorted(maps.Keys(r.tables)) {
		for entries := range wire.Batches(r.tables[name].Paths().All()) {
			toAll(&wire.Paths{Plane: name, Entries: entries})
		}
	}
	for _, s := range fresh {
		for _, m := range r.composer.Reminders(s.Neighbor) {
			r.send(s, wire.Encode(m))
		}
	}
	toAll(new(wire.Offers))
	for entries := range wire.Batches(r.composer.Offers()) {
		toAll(&wire.Offers{Entries: entries})
	}
}
