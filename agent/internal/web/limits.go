package web

import (
	"net/http"
	"time"
)

const (
	readTimeout  = 10 * time.Second
	writeTimeout = time.Minute
	// turnTimeout is how long a request waits at a gate.
	turnTimeout    = 20 * time.Second
	maxHeaderBytes = 16 << 10
	// maxDumps bounds the whole tables that are in memory at once.
	maxDumps     = 2
	maxScrapes   = 16
	maxFollowers = 32
)

// NewServer returns a server with limits on time and size.
func NewServer(h http.Handler) *http.Server {
	return &http.Server{Handler: h, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: writeTimeout, MaxHeaderBytes: maxHeaderBytes}
}

// A gate lets as many requests in at once as it has capacity.
type gate chan struct{}

// pass calls f once it is the request's turn. If that does not come, it answers
// the request and returns false.
func (g gate) pass(w http.ResponseWriter, r *http.Request, f func()) bool {
	select {
	case g <- struct{}{}:
		defer func() { <-g }()
		f()
		return true
	case <-time.After(turnTimeout):
	case <-r.Context().Done():
	}
	fail(w, http.StatusServiceUnavailable, "the agent is busy with other readers")
	return false
}

func (g gate) around(h http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		g.pass(w, r, func() { h.ServeHTTP(w, r) })
	})
}
