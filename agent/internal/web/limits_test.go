package web

import (
	"cmp"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/magnalium/magnalium/agent/internal/store"
)

func TestRefusals(t *testing.T) {
	server := httptest.NewUnstartedServer(nil)
	server.Config = NewServer(newSite(1))
	server.Start()
	defer server.Close()
	for _, c := range []struct {
		method, route, host string
		header              http.Header
		want                int
	}{
		{route: "/", want: 200},
		{route: "/", host: "localhost:8080", want: 200},
		{route: "/", host: "a.localhost.", want: 200},
		{route: "/", host: "[::1]:7181", want: 200},
		{route: "/", host: "router7:7181", want: 200},
		{route: "/lec", host: "rebound.example:7181", want: 403},
		{route: "/lec", host: "127.0.0.1.example", want: 403},
		{route: "/lec", host: "localhost.example", want: 403},
		{route: "/lec", host: "example.", want: 403},
		{route: "/lec", header: http.Header{"Sec-Fetch-Site": {"cross-site"}, "Sec-Fetch-Mode": {"no-cors"}}, want: 403},
		{route: "/", header: http.Header{"Sec-Fetch-Site": {"cross-site"}, "Sec-Fetch-Mode": {"navigate"}}, want: 200},
		{method: "POST", route: "/", want: 405},
		{method: "DELETE", route: "/assignments", want: 405},
		{route: "/page/..%2fweb.go", want: 404},
		{route: "/nothing", want: 404},
		{route: "/lec/rows?limit=1001", want: 400},
		{route: "/lec/rows?offset=-1", want: 400},
		{route: "/lec/rows?q=" + strings.Repeat("a+", maxWords+1), want: 400},
		{route: "/paths?plane=a", want: 400},
		{route: "/lec/rows?q=" + strings.Repeat("a", 2*maxHeaderBytes), want: 431},
	} {
		r, err := http.NewRequestWithContext(t.Context(), c.method, server.URL+c.route, nil)
		if err != nil {
			t.Fatal(err)
		}
		if r.Host = cmp.Or(c.host, r.Host); c.header != nil {
			r.Header = c.header
		}
		response, err := server.Client().Do(r)
		if err != nil {
			t.Fatal(err)
		}
		response.Body.Close()
		if policy := response.Header.Get("Content-Security-Policy"); response.StatusCode != c.want || c.want == 200 && !strings.HasPrefix(policy, "default-src 'none';") {
			t.Errorf("%.200v: status %d, policy %q", c, response.StatusCode, policy)
		}
	}
}

func status(h http.Handler, route, tag string) (code int, newTag string) {
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, route, nil)
	r.Header.Set("If-None-Match", tag)
	h.ServeHTTP(w, r)
	return w.Code, w.Header().Get("ETag")
}

func TestAnUnchangedStateIsNotWalkedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(1)
		_, tag := status(s, "/paths", "")
		s.site.walker <- struct{}{}
		if code, _ := status(s, "/paths", tag); code != http.StatusNotModified {
			t.Errorf("for the same state the status is %d", code)
		}
		<-s.site.walker
		s.site.Store.Publish(&store.State{Tables: s.site.Store.State().Tables}, nil)
		if code, next := status(s, "/paths", tag); code != http.StatusOK || next == tag {
			t.Errorf("for a new state the status is %d, and the tag %s", code, next)
		}
	})
}

// A stalled is a client that reads nothing until it is released.
type stalled struct {
	http.ResponseWriter
	release chan struct{}
}

func (s stalled) Write(b []byte) (int, error) {
	<-s.release
	return len(b), nil
}

func TestStalledReadersHoldUpOnlyWholeTables(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, release := newSite(1), make(chan struct{})
		defer close(release)
		others := []string{"/metrics", "/healthz", "/planes", "/paths", "/lec/rows", "/trace?dst=20.0.0.1"}
		for _, route := range append(others, "/lec", "/assignments") {
			go s.ServeHTTP(stalled{httptest.NewRecorder(), release}, httptest.NewRequest(http.MethodGet, route, nil))
		}
		synctest.Wait()
		start := time.Now()
		s.site.Store.Publish(s.site.Store.State(), nil)
		for _, route := range others {
			if code, _ := status(s, route, ""); code != http.StatusOK || time.Since(start) > 0 {
				t.Errorf("%s: status %d after %v", route, code, time.Since(start))
			}
		}
		if code, _ := status(s, "/lec", ""); code != http.StatusServiceUnavailable || time.Since(start) != turnTimeout {
			t.Errorf("a third whole table: status %d after %v", code, time.Since(start))
		}
	})
}
