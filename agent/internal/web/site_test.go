package web

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
	"time"

	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/agent/internal/store"
	"github.com/magnalium/magnalium/composer/kernel"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/policy"
)

// nth returns one of many prefixes, of which no two are adjacent.
func nth(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(20 + n>>15), byte(n >> 7), byte(n << 1)}), 24)
}

// newSite returns the site of a router named near, whose neighbour far owns the
// prefixes. The plane full delivers all of them, and the preferred plane half only
// the even ones. Port 22 of the first is denied.
func newSite(prefixes int) Site {
	settings := router.Settings{Planes: []ident.Plane{"half", "full"}, Grace: time.Minute, Runs: func(string) bool { return true }, Policy: []policy.Requirement{
		{Name: "no-ssh", Deny: true, Dst: []netip.Prefix{nth(0)}, Proto: []headerspace.Proto{headerspace.TCP}, DPort: []headerspace.Ports{{First: 22, Last: 22}}},
	}}
	var owned []netip.Prefix
	var half, full fib.Update
	for n := range prefixes {
		rule := fib.Rule{Key: fib.Key{Match: headerspace.Match{Dst: nth(n)}}, Action: fib.Action{Kind: fib.Forward, NextHops: []fib.NextHop{{Neighbor: "far"}}}}
		if owned, full.Set = append(owned, nth(n)), append(full.Set, rule); n%2 == 0 {
			half.Set = append(half.Set, rule)
		}
	}
	var routers [2]*router.Router
	names, now := [2]ident.Router{"near", "far"}, time.Time{}
	for i, name := range names {
		routers[i] = router.New(router.Config{Name: name, Settings: settings, Interfaces: []netif.Interface{
			{Index: 1, Name: "eth1", Up: true, Addrs: []netip.Prefix{netip.MustParsePrefix("fe80::1/64")}},
		}}, now)
		routers[i].Handle(now, flood.Event{Kind: flood.Up, Session: flood.Session{Neighbor: names[1-i]}, Links: []flood.Link{{Index: 1, Addrs: []netip.Addr{netip.MustParseAddr("fe80::2")}}}})
		settings.Prefixes = owned
	}
	routers[0].Update("half", half)
	routers[0].Update("full", full)
	for busy := true; busy; {
		busy = false
		for i, from := range routers {
			for _, m := range from.Settle(now).Messages {
				busy = true
				routers[1-i].Handle(now, flood.Event{Kind: flood.Message, Session: flood.Session{Neighbor: names[i]}, Payload: m.Payload})
			}
		}
	}
	return Handler(Sources{
		Store: store.New(&store.State{Tables: routers[0].Snapshot(now)}), Neighbors: func() []flood.Neighbor { return nil },
		Frames: func() flood.Counters { return flood.Counters{} }, Kernel: func() kernel.Status { return kernel.Status{} },
	})
}

func fetch[D any](t testing.TB, h http.Handler, route string) (doc D) {
	t.Helper()
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, route, nil))
	if err := json.Unmarshal(w.Body.Bytes(), &doc); err != nil || w.Code != http.StatusOK {
		t.Fatalf("%s: status %d, %v: %s", route, w.Code, err, w.Body)
	}
	return doc
}
