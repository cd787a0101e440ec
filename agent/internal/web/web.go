// Package web serves an agent's published state over HTTP. It only reads.
package web

import (
	"encoding/json"
	"net/http"
	"time"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/agent/internal/store"
	"github.com/magnalium/magnalium/composer/kernel"
	"github.com/magnalium/magnalium/flood"
)

const (
	readTimeout  = 10 * time.Second
	writeTimeout = time.Minute
	// maxWalks bounds the requests that walk whole tables at once, and with it the
	// processor time and memory that readers can take from routing.
	maxWalks     = 2
	maxFollowers = 32
)

// Sources is where the routes get their facts.
type Sources struct {
	Store     *store.Store
	Neighbors func() []flood.Neighbor
	Frames    func() flood.Counters
	Kernel    func() kernel.Status
}

type site struct {
	Sources
	walks, followers chan struct{}
}

// Handler returns the routes.
func Handler(from Sources) http.Handler {
	s := &site{from, make(chan struct{}, maxWalks), make(chan struct{}, maxFollowers)}
	mux := http.NewServeMux()
	mux.Handle("GET /lec", s.walking(document(s.lec)))
	mux.Handle("GET /assignments", s.walking(document(s.assignments)))
	mux.Handle("GET /planes", s.walking(document(s.planes)))
	mux.Handle("GET /metrics", s.walking(s.metrics()))
	mux.Handle("GET /neighbors", document(s.neighbors))
	mux.Handle("GET /healthz", document(s.health))
	mux.Handle("GET /trace", document(s.trace))
	mux.HandleFunc("GET /events", s.events)
	return mux
}

// NewServer returns a server with limits on time and size.
func NewServer(h http.Handler) *http.Server {
	return &http.Server{Handler: h, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: writeTimeout, MaxHeaderBytes: 16 << 10}
}

func (s *site) walking(h http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case s.walks <- struct{}{}:
			defer func() { <-s.walks }()
			h.ServeHTTP(w, r)
		case <-r.Context().Done():
		}
	})
}

// document serves what build returns, unless it finds fault with the parameters.
func document[D any](build func(*params) D) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p := paramsOf(r)
		doc := build(p)
		if p.finish(); p.err != nil {
			fail(w, http.StatusBadRequest, p.err.Error())
			return
		}
		reply(w, http.StatusOK, doc)
	})
}

func reply[D any](w http.ResponseWriter, status int, doc D) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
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
	if p.finish(); p.err != nil {
		fail(w, http.StatusBadRequest, p.err.Error())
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
