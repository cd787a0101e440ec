// Package web serves an agent's published state over HTTP. It only reads.
package web

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/agent/internal/store"
	"github.com/magnalium/magnalium/composer/kernel"
	"github.com/magnalium/magnalium/flood"
)

// Sources is where the routes get their facts.
type Sources struct {
	Store     *store.Store
	Neighbors func() []flood.Neighbor
	Frames    func() flood.Counters
	Kernel    func() kernel.Status
	// Moving may be nil, for a router that never moves.
	Moving func() bool
}

type site struct {
	Sources
	qualities store.History
	// walker is held to walk the tables, and glancer to build any other document.
	// So readers take turns, and only one of them at a time is at the neighbours'
	// and the kernel's locks.
	walker, glancer gate
	// dumps is held until a whole table has been sent.
	dumps, followers gate
}

// A Site is the routes, and the history that they keep.
type Site struct {
	http.Handler
	site *site
}

// Handler returns the routes.
func Handler(from Sources) Site {
	s := &site{Sources: from, walker: make(gate, 1), glancer: make(gate, 1), dumps: make(gate, maxDumps), followers: make(gate, maxFollowers)}
	mux := http.NewServeMux()
	mux.Handle("GET /lec", s.dumps.around(walk(s, lec)))
	mux.Handle("GET /assignments", s.dumps.around(walk(s, assignments)))
	mux.Handle("GET /lec/rows", walk(s, lecRows))
	mux.Handle("GET /assignments/rows", walk(s, assignmentRows))
	mux.Handle("GET /planes", walk(s, bare(planes)))
	mux.Handle("GET /paths", walk(s, bare(graph)))
	mux.Handle("GET /neighbors", glance(s, bare(s.neighbors)))
	mux.Handle("GET /neighbors/history", glance(s, bare(s.history)))
	mux.Handle("GET /healthz", glance(s, bare(s.health)))
	mux.Handle("GET /trace", glance(s, trace))
	mux.Handle("GET /metrics", s.metrics())
	mux.HandleFunc("GET /events", s.events)
	addPage(mux)
	return Site{guard(mux), s}
}

// Record samples the neighbours' quality until ctx ends.
func (s Site) Record(ctx context.Context) {
	ticker := time.NewTicker(store.SampleInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			s.site.qualities.Add(now, s.site.neighbors(s.site.Store.State()).Neighbors)
		}
	}
}

// A builder makes a document from a state.
type builder[D any] func(*store.State) D

// bare is for a document that has no parameter.
func bare[D any](build builder[D]) func(*params) builder[D] {
	return func(*params) builder[D] { return build }
}

// glance serves a document that is quick to build.
func glance[D any](s *site, read func(*params) builder[D]) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p := paramsOf(r)
		if build := read(p); p.accepted(w) {
			answer(w, r, s.glancer, func() D { return build(s.Store.State()) })
		}
	})
}

// walk serves a document that takes a walk of the tables, and depends on the state
// alone. A client that has it for this state already costs no walk.
func walk[D any](s *site, read func(*params) builder[D]) http.Handler {
	tag := func(state *store.State) string { return fmt.Sprintf(`"%x"`, state.Version) }
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p := paramsOf(r)
		build := read(p)
		if !p.accepted(w) {
			return
		}
		if current := tag(s.Store.State()); r.Header.Get("If-None-Match") == current {
			w.Header().Set("ETag", current)
			w.WriteHeader(http.StatusNotModified)
			return
		}
		answer(w, r, s.walker, func() D {
			state := s.Store.State()
			w.Header().Set("ETag", tag(state))
			return build(state)
		})
	})
}

// answer holds a gate while it builds a document, but not while it sends it: a
// client that reads slowly holds nobody up.
func answer[D any](w http.ResponseWriter, r *http.Request, g gate, build func() D) {
	var doc D
	if g.pass(w, r, func() { doc = build() }) {
		reply(w, http.StatusOK, doc)
	}
}

func reply[D any](w http.ResponseWriter, status int, doc D) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(doc) // Only a client that has gone can fail it.
}

func fail(w http.ResponseWriter, status int, why string) {
	reply(w, status, report.Failure{Error: why})
}

// events serves the kept events, or with follow a stream of one event a line.
func (s *site) events(w http.ResponseWriter, r *http.Request) {
	p := paramsOf(r)
	next := uint64(optional(p, "since", parseCount)) + 1
	follow := optional(p, "follow", parseSwitch)
	if !p.accepted(w) {
		return
	}
	if !follow {
		reply(w, http.StatusOK, report.Events{Router: s.Store.State().Tables.Name, Events: s.Store.Events(next)})
		return
	}
	select {
	case s.followers <- struct{}{}:
		defer func() { <-s.followers }()
	default:
		fail(w, http.StatusServiceUnavailable, "too many clients follow the events")
		return
	}

	w.Header().Set("Content-Type", "application/x-ndjson")
	control, lines := http.NewResponseController(w), json.NewEncoder(w)
	_ = control.SetReadDeadline(time.Time{}) // The stream has no end, and each write has its own limit.
	for control.Flush() == nil {
		events := s.Store.Await(r.Context(), next)
		if len(events) == 0 {
			return
		}
		_ = control.SetWriteDeadline(time.Now().Add(writeTimeout))
		for _, e := range events {
			if lines.Encode(e) != nil {
				return
			}
			next = e.Seq + 1
		}
	}
}
